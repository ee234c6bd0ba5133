"""The maximum-likelihood engine: arrays in, small frozen records out."""
