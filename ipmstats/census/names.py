"""What a column's name, or a word in it, hints at, in the common languages of field sheets."""

from __future__ import annotations

import functools
import re
import unicodedata

# For each role, patterns for the words, without accents. The likeliest come first.
_ROLES = {
    "id": (
        r"(plant|individual|indiv|ind|animal|tree|stem)_?(id|no|number)",
        "id",
        r"genet|ramet|indiv\w*|ind|plant[ae]?|pflanze|stem|tree|arbol|arbre|baum|animal",
        r"tag\w*|plno|etiqueta|placa|marque",
    ),
    "plot": (r"\w*plot\w*|(sub|micro)?site\w*|(sub)?quad\w*|transect\w*|patch|block|parcel\w*|placette|flache",),
    "time": (
        "year|yr|yeart|jahr|ano|anio|annee|anno|jaar|rok|vuosi",
        "census|censo|date|datum|fecha|time|season|occasion",
    ),
    "size": (
        "size|z|grosse|groesse|tamano|tamanho|taille|storlek|grootte",
        r"\w*area|vol(ume)?|\w*mass|weight|dbh|dap|bhd|gewicht|peso|poids|surface|blattflache",
        r"height|ht|length|diam\w*|width|hohe|lange|altura|hauteur|altezza|longitud|longueur|girth",
        "shoots|shts|stems|leaves|rosettes|tillers|blatter|hojas|folhas|feuilles",
    ),
    "alive": (r"surv\w*|alive|live|living|leb(t|end)|uberleb\w*|viv[aoe]|vivante?|s(obre|uper)viv\w*|levend\w*",),
    "dead": (r"dead|died?|death|mort\w*|muert\w*|tot|(ab)?gestorben|dood|dod|kuollut",),
    "dormant": (r"dorm\w*|latente?|ruhend|asleep|underground",),
    "unseen": (r"missing|missed|lost|not_?(found|seen)|nf|unknown|absent\w*|ausente|perd(id[ao]|ue?)|fehlt|vermisst",),
    "output": (
        r"\w*seeds?|samen\w*|semillas|sementes|graines|semi",
        r"offspring|eggs|young|\w*fruits?|frucht\w*|frut\w*|pods|capsul\w*|cones|fec1|eier|huevos",
        r"infl\w*|flowers|flow|fec\w*|bluten|flores|fleurs|fiori|heads",
    ),
    "flowering": (r"flow\w*|fec0|fcode|repr\w*|bred|breed\w*|blu(h|t)\w*|flor\w*|fleur\w*|fior\w*|fertil\w*",),
    "damage": (r"herbiv\w*|damage\w*|brows\w*|graz\w*|eaten|predat\w*|disease\w*|infect\w*|galls?|frass|schaden|dano",),
    "recruit": (r"seedling|sdlg|rec(r|l)u\w*|newborn|keimling|samling|plantul\w*|germinant|ingrowth",),
}
# Words that tell the start of an interval from its end, with their order.
_MOMENTS = {
    **dict.fromkeys(("prev", "previous", "last", "tminus1", "tm1"), -1),
    **dict.fromkeys(("t", "0", "t0", "begin", "start", "initial", "before", "now", "anfang", "inicial", "debut"), 0),
    **dict.fromkeys(("1", "t1", "tp1", "tplus1", "plus", "next", "end", "final", "after", "ende", "fin"), 1),
    **dict.fromkeys(("2", "t2"), 2),
}
_MONTH = re.compile(
    r"(?<![^\W\d_])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sept?|oct|nov|dec"
    r"|(septem|octo|novem|decem)ber)(?![^\W\d_])",
    re.IGNORECASE,
)


def without_month(name: str) -> str:
    return _MONTH.sub("", name)


def snake_case(name: str) -> str:
    """A name as lower-case words joined by underscores, without accents."""
    bare = "".join(x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x))
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", bare).casefold()).strip("_")


@functools.lru_cache(maxsize=10_000)
def hint(text: str, role: str) -> int:
    """How strongly the text suggests a role: 0 if not at all, and more for a likelier word or a whole match."""
    words, patterns = snake_case(text), _ROLES[role]
    for rank, pattern in enumerate(patterns):
        if match := re.search(rf"(?:^|_)({pattern})(?:$|_|\d)", words):
            return 2 * (len(patterns) - rank) - (match[1] != words)
    return 0


def names_years(name: str) -> bool:
    """Whether a column is called the year or the census, and nothing more."""
    return bool(re.fullmatch(f"{_ROLES['time'][0]}|year_t|census", snake_case(name)))


def moment(name: str) -> tuple[str, int]:
    """A name without its mark of time, and where in an interval the mark puts it: 'size_t1' gives ('size', 1)."""
    words = re.findall(r"(?<![^\W_])t(?:p|m|plus|minus)?\d|[^\W\d_]+|\d+", snake_case(name))
    words = [part for word in words for part in re.split(r"(?<=\w)(next)$", word) if part]
    marks = [_MOMENTS[word] for word in words if word in _MOMENTS]
    return "_".join(word for word in words if word not in _MOMENTS), max(marks, key=abs, default=0)
