"""The bootstrap: a scheme of resampling, its replicates, and the choice among candidates in each."""
