"""Least-squares fits: of formulas, of the states in a correlator, and of finite-size scaling.

The released functions are ``fit``, in fit.py, and ``collapse``, in critical.py. The tool lhmc-fit
reaches the same code through tables/points/. The methods are described in
docs/explanations/fitting.md.

All three kinds of fit rest on these files, and least_squares.py is the place to start.

    variational.py    The eigenvalue problem that separates the levels of a correlator matrix.
    inputs.py         The points, and what the user has fixed, guessed, shared or given a prior.
    noise.py          The points' errors: the weights, the propagation of errors, and the p-value.
    tails.py          The tail of a weighted sum of χ² variables, which that p-value may need.
    least_squares.py  The fitter. It descends to a minimum, and gives χ² and the errors there.

A formula is fitted by fitting.py, which defines the result ``Fit`` and uses these in turn.

    models.py         Parses the formula, or looks up a named model.
    joint.py          Puts the parameters of all the curves into one vector for the fitter.
    starts.py         Searches for starting values, with the help of the next three files.
    structure.py      Reads the parameters' units, and any waves and like terms, off the formula.
    candidates.py     Turns those and the scales of the data into values to try.
    landscape.py      Evaluates χ² at many trial values at once, and follows them downhill.
    solutions.py      Chooses among minima that fit equally well, and finds any real rivals.
    x_errors.py       Repeats the fit to allow for errors in the abscissas, if there are any.

A correlator of several states is fitted by spectrum.py.

    towers.py         Decides which states the data need, and from which distance on.
    states.py         Fits a given set of states, with wide priors on them all.
    masses.py         Gives effective masses to show beside a fit. It fits nothing itself.

A critical point is found by critical.py, which tests that there is one and whether it drifts.

    scaling.py        Fits the scaling law, and defines the result ``Collapse``.
    splines.py        Fits a spline whose argument depends on a few parameters. It descends with
                      SciPy's bounded solver, so scaling.py uses the fitter only for χ², the errors
                      and the p-value.
"""
