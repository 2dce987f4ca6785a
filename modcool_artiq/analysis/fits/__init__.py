"""The models, and the likelihood by which they are fitted to counts.

Begin with `likelihood`, which has `fit_binomial` and the `Fit` that every fit returns. The models
are in `spin` and `motion`. Nothing here uses a reader or a plot.
"""
