"""The routes to an exact autocorrelation: a file for each name in the column ``method``.

``exact/plan.py`` chooses among them, and docs/explanations/methods.md derives them. Each gives a
``Covariance``, and most have a function that estimates its cost beforehand. They share this
notation.

Q, Σ
    The action is ½φᵀQφ on V sites, and the field has the covariance Σ = Q⁻¹.
λ, ω²
    On a torus Q has the eigenvalue λ_p (``lam``) at the momentum p, and the diagonal ω² = m² + 2d.
ζ, hop, g
    The overrelaxation parameter; the weight ζ/ω² of each neighbour in an update, which
    docs/explanations/methods.md calls t; and the damping g = 1 − ζ/2. ``zeta.gap`` is 2 − ζ.
N
    The matrix that has the weight hop for each neighbour that a sweep has already updated.
M, E
    A *step* is all the sweeps between two measurements, and takes φ to Mφ plus noise. The routes
    hold the *deficit* E = I − M, which keeps its digits when M is near the identity.
a, K
    A linear observable is a·φ, and a quadratic one is φᵀKφ. If K is invariant under translations,
    its eigenvalue K_p is the observable's *spectral density*.
Cov(t)
    The covariance of two measurements that are t steps apart. Its *total* is the sum from t = 1.
b
    An eigenvalue of M, or a *pole* of Cov(t). Its *rate* is −ln|b|, and its *phase* is b/|b|.
"""
