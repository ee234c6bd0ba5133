"""Small made-up databases in PADRINO's form, and dense kernels to set beside them."""

import numpy as np
from scipy import special, stats

import ipmstats as ipm

HEADERS = {
    "StateVariables": ["state_variable", "discrete"],
    "ContinuousDomains": ["state_variable", "lower", "upper"],
    "IntegrationRules": ["state_variable", "n_meshpoints", "integration_rule"],
    "StateVectors": ["expression", "n_bins"],
    "IpmKernels": ["kernel_id", "formula", "domain_start", "domain_end"],
    "VitalRateExpr": ["demographic_parameter", "formula", "kernel_id"],
    "ParameterValues": ["parameter_name", "parameter_value"],
    "EnvironmentalVariables": ["vr_expr_name", "env_range", "env_function"],
    "ParSetIndices": ["env_variable", "vr_expr_name", "range", "drop_levels"],
    "TestTargets": ["target_name", "target_value"],
}
RATES = {
    "s": "1 / (1 + exp(-(s.0 + 0.3 * z_1)))",
    "g": "Norm(1 + 0.7 * z_1, g_sd)",
    "f": "exp(-2 + 0.3 * z_1)",
    "d": "Norm(1, 0.6)",
}
KERNELS = {"P": "s * g * d_z", "F": "f * d * d_z"}

# The same model by hand. Columns are sizes now, and rows are sizes next year.
POINTS, UPPER = 30, 6.0
H = UPPER / POINTS
Z = H * (np.arange(POINTS) + 0.5)
NEXT = Z[:, None]
S, FECUNDITY = special.expit(-0.5 + 0.3 * Z), np.exp(-2 + 0.3 * Z)
GROWTH, RECRUITS = stats.norm(1 + 0.7 * Z, 0.8), stats.norm(1, 0.6)
P, F = S * GROWTH.pdf(NEXT) * H, FECUNDITY * RECRUITS.pdf(NEXT) * H


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def write(folder, *, rates=(), kernels=(), parameters=(), discrete=(), domains=(), metadata=(), **tables):
    """Write the model "made1": the one above, with these changes.

    A kernel is a formula, or a formula with its two states. A rate is a formula, or a formula with its label.
    """
    kernels = {k: (x, "z", "z") if isinstance(x, str) else x for k, x in (KERNELS | dict(kernels)).items() if x}
    rates = {k: (x, "General") if isinstance(x, str) else x for k, x in (RATES | dict(rates)).items() if x}
    domains = {"z": (0, UPPER, POINTS)} | dict(domains)
    metadata = {"species_accepted": "Herba_ficta", "apa_citation": 'A "made-up" paper.'} | dict(metadata)
    rows = {
        "Metadata": [metadata.values()],
        "StateVariables": [*((x, "FALSE") for x in domains), *((x, "TRUE") for x in discrete)],
        "ContinuousDomains": [(x, lower, upper) for x, (lower, upper, _) in domains.items()],
        "IntegrationRules": [(x, points, "midpoint") for x, (*_, points) in domains.items()],
        "StateVectors": [(f"n_{x}", points) for x, (*_, points) in domains.items()],
        "IpmKernels": [(k, f"{k} = {formula}", *ends) for k, (formula, *ends) in kernels.items()],
        "VitalRateExpr": [(label, f"{k} = {formula}", "; ".join(kernels)) for k, (formula, label) in rates.items()],
        "ParameterValues": ({"s.0": -0.5, "g_sd": 0.8} | dict(parameters)).items(),
    } | tables
    for table, header in (HEADERS | {"Metadata": list(metadata)}).items():
        lines = [["ipm_id", *header], *(["made1", *row] for row in rows.get(table, ()))]
        text = "".join("\t".join('"' + str(x).replace('"', '\\"') + '"' for x in line) + "\n" for line in lines)
        (folder / f"{table}.txt").write_text(text, encoding="utf-8")
    return folder


def imported(folder, **changes):
    return ipm.Model.from_padrino(write(folder, **changes), "made1").fit()


def value(fit, metric="lambda"):
    return float(fit.evaluate(metric))


def cautions(fit):
    return " ".join(notice.message for notice in fit.warnings if notice.code == "source-caution")
