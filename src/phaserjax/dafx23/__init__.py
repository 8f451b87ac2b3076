"""The model of Carson et al. (DAFx23) as published, which the paper recipe trains."""
