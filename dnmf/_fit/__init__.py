"""The fit: survey, start, iterate, stop, report. It does not know how a pass is scheduled.

api        `fit`, from arguments to result          loop       the one loop
method     what the loop drives: `alternating`, `kl` or `joint`
loadings   W as it lies on the panels               projection W from H, at the end
"""
