"""The PU-OMM estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from puomm import calibration, diagnostics, inference, recommended
from puomm._numerics import Array
from puomm.base import PARTS, TwoPartModel, check_choice, check_number
from puomm.detection import CURVES, Detection
from puomm.errors import DataError
from puomm.likelihood import Likelihood, Sample
from puomm.magnitudes import FAMILIES
from puomm.path import PAPER_GRID, Problem, RateFit, RateProfile, grid_for
from puomm.penalty import elastic_net
from puomm.preprocessing import Scaling
from puomm.solvers import SOLVERS

_PROFILE_TOL = 1e-4


class PUOMM(TwoPartModel):
    """Positive-unlabelled occurrence-magnitude mixture (Song, Raskutti and Willett). The defaults are the paper's.

    Parameters
    ----------
    detection_rate
        Lambda in Gamma(y) = 1 - exp(-lambda y), per unit of z; or a grid of them to choose from. None chooses it by
        `rate_selection`.
    magnitude
        The family of sizes: "exponential", "gamma", "lognormal" or "lomax". "auto" is the recommended model: it
        chooses the family and ridge penalties (see `selection_`), and with a given `detection_rate` it calibrates
        the occurrence so that it holds even where no family fits.
    detection
        "exponential", or "threshold": events are recorded from `detection_threshold` upwards, and never below.
    solver
        "newton", or "pgd" for the paper's Algorithm 1.
    radius
        Of the l2 ball that holds the coefficients. None is 5 sqrt(p).
    alpha, l1_ratio
        The penalty alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2) on all coefficients but the intercepts.
        With alpha="cv", or a list of values, five-fold cross-validation chooses it; see `alpha_path_`.
        "auto" gives beta and theta each the ridge penalty of highest marginal likelihood.
    fit_intercept, standardize
        The ball and the penalty act on standardised coefficients; the fitted ones are on the scale of X as given.
    detection_threshold
        None is the smallest recorded size, its maximum-likelihood estimate.
    rate_selection
        "brier" is the paper's rule: the lowest training Brier loss on z > 0 among 20 rates from 1/50 to 50.
        "likelihood" estimates the rate with the rest, in a range that follows the unit of z. "auto" is the first for
        exponential sizes and the second for the others.
    log1p
        Names or positions of skewed columns, which the model replaces by log(1 + x) in fitting and in predicting.
    shrink_towards
        Where the ridge penalty pulls instead of 0: {"magnitude": {term: coefficient}, "occurrence": {...}}, with
        terms as in `summary`.
    tol, max_iter
        The solver's limits. None allows 200 Newton or 20,000 gradient steps at each rate.

    Examples
    --------
    >>> from puomm import PUOMM
    >>> from puomm.simulation import generate
    >>> data = generate(n=5000, p=3, seed=1)
    >>> model = PUOMM(detection_rate=0.24).fit(data.X, data.z)
    >>> bool(abs(model.occurrence_coef_ - data.theta).max() < 0.5)
    True
    """

    _centre: Array | None = None

    def __init__(
        self,
        detection_rate: float | Sequence[float] | None = None,
        magnitude: str = "exponential",
        detection: str = "exponential",
        solver: str = "newton",
        radius: float | None = None,
        alpha: float | str | Sequence[float] = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        *,
        detection_threshold: float | None = None,
        rate_selection: str = "auto",
        log1p: Sequence[str | int] | None = None,
        shrink_towards: dict[str, dict[str, float]] | None = None,
        tol: float = 1e-7,
        max_iter: int | None = None,
    ) -> None:
        self.detection_rate = detection_rate
        self.magnitude = magnitude
        self.detection = detection
        self.solver = solver
        self.radius = radius
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.detection_threshold = detection_threshold
        self.rate_selection = rate_selection
        self.log1p = log1p
        self.shrink_towards = shrink_towards
        self.tol = tol
        self.max_iter = max_iter

    @property
    def coef_path_(self) -> Array:
        """Another name for `rate_coef_path_`."""
        return self.rate_coef_path_

    def profile_detection_rate(
        self, X: ArrayLike, z: ArrayLike, level: float = 0.95, sample_weight: ArrayLike | None = None
    ) -> RateProfile:
        """The detection rate by profile likelihood, as (estimate, low, high). Pass the training data."""
        check_is_fitted(self)
        check_number("level", level, 0, 1, open_low=True)
        if self.detection != "exponential":
            raise DataError("Threshold detection has no rate to profile. Use detection='exponential'.")
        features, sizes, weight = self._checked(X, z, sample_weight, reset=False)
        sample = Scaling(self.feature_centre_, self.feature_scale_, self.fit_intercept).sample(features, sizes, weight)
        alpha = np.broadcast_to(self.alpha_, 2)
        problem = self._problem(sample, self.magnitude_, alpha[0]).with_ridge(alpha * (1 - self.l1_ratio))
        path = problem.fit_path(grid_for(sample), to_the_end=False)
        return problem.profile(path, problem.maximise_likelihood(path), level)

    def _check_settings(self) -> None:
        check_choice("magnitude", self.magnitude, [*FAMILIES, "auto"])
        check_choice("detection", self.detection, ["exponential", "threshold"])
        check_choice("solver", self.solver, list(SOLVERS))
        check_choice("rate_selection", self.rate_selection, ["auto", "brier", "likelihood"])
        self._check_alpha()
        check_number("l1_ratio", self.l1_ratio, 0, 1)
        check_number("tol", self.tol, 0, 1e300, open_low=True)
        if self.radius is not None:
            check_number("radius", self.radius, 0, open_low=True)
        if self.max_iter is not None:
            check_number("max_iter", self.max_iter, 1, 1e300)
        if self.detection_rate is not None:
            for rate in np.ravel(self.detection_rate).tolist() or [self.detection_rate]:
                check_number("detection_rate", rate, 0, 1e300, open_low=True)
        if self.detection_threshold is not None:
            check_number("detection_threshold", self.detection_threshold, 0, 1e300, open_low=True)
        if self._tunes_ridge() and (self.l1_ratio or np.ravel(self.alpha).tolist() not in ([0], ["auto"])):
            raise DataError("'auto' chooses a ridge penalty itself. Remove alpha and l1_ratio, or name a magnitude.")
        if self.shrink_towards is not None and (self.l1_ratio or not set(self.shrink_towards) <= set(PARTS)):
            raise DataError(f"shrink_towards takes the keys {PARTS}, and needs l1_ratio=0.")
        unused = "detection_rate" if self.detection == "threshold" else "detection_threshold"
        if getattr(self, unused) is not None:
            raise DataError(f"{unused} has no meaning with detection={self.detection!r}. Remove one of the two.")

    def _radius(self) -> float:
        return 5 * float(np.sqrt(self.n_features_in_)) if self.radius is None else self.radius

    def _problem(self, sample: Sample, magnitude: str, alpha: float) -> Problem:
        family = FAMILIES[magnitude]
        likelihood = Likelihood(sample, family(), CURVES[self.detection], free_shape=family.has_shape)
        penalty = elastic_net(sample.width, self.fit_intercept, alpha, self.l1_ratio, self._radius())
        if self._centre is not None:
            penalty = replace(penalty, centre=self._centre)
        solve: Any = partial(SOLVERS[self.solver], tol=self.tol, max_iter=self.max_iter)  # type: ignore[call-arg]
        return Problem(likelihood, penalty.resized(likelihood.n_parameters), solve, self.fit_intercept)

    def _rule(self) -> str:
        """How the rate is arrived at: "given", "brier" or "likelihood"."""
        if self.detection == "threshold" or (self.detection_rate is not None and np.size(self.detection_rate) == 1):
            return "given"
        if self.rate_selection == "auto":
            return "brier" if self.magnitude == "exponential" else "likelihood"
        return self.rate_selection

    def _rates(self, sample: Sample) -> Array:
        """The rates to fit. For a threshold, the rate is its reciprocal."""
        if self.detection == "threshold":
            smallest = float(np.exp(sample.log_z.min()))
            if smallest < (self.detection_threshold or 0) * (1 - 1e-12):
                raise DataError(
                    f"An event of size {smallest:g} was recorded, below detection_threshold="
                    f"{self.detection_threshold:g}. Lower the threshold, or set such sizes to 0."
                )
            return np.array([1 / (self.detection_threshold or smallest)])
        if self.detection_rate is not None:
            return np.unique(np.asarray(self.detection_rate, dtype=float))
        return PAPER_GRID if self._rule() == "brier" else grid_for(sample)

    def _choose(self, problem: Problem, path: list[RateFit]) -> RateFit:
        if self._rule() == "likelihood":
            return problem.maximise_likelihood(path)
        return min(path, key=lambda fit: fit.brier)

    def _fit_path(self, problem: Problem) -> list[RateFit]:
        rates = self._rates(problem.likelihood.sample)
        return [problem.fit_alone(rates[0])] if len(rates) == 1 else problem.fit_path(rates, self._rule() == "brier")

    def _fit_sample(self, sample: Sample, scaling: Scaling, detailed: bool) -> None:
        self._centre, path = self._prior_centre(scaling), []
        if self._tunes_ridge():
            families = recommended.FAMILIES if self.magnitude == "auto" else [self.magnitude]
            rate = float(self._rates(sample)[0]) if self._rule() == "given" else None
            problem, best, self.alpha_, self.selection_ = recommended.choose(self._problem, sample, families, rate)
        else:
            self.alpha_ = self.alpha if self._alpha_is_given() else self._validated_alpha(sample, scaling)
            problem = self._problem(sample, self.magnitude, self.alpha_)
        # `recommended` estimates the rate freely; a grid or the Brier rule needs the path.
        on_a_grid = self._rule() == "brier" or (self._rule() == "likelihood" and self.detection_rate is not None)
        if on_a_grid or not self._tunes_ridge():
            path = self._fit_path(problem)
            best = self._choose(problem, path)
        final, found = best, {}
        if self.magnitude == "auto" and self.detection == "exponential":
            labels = calibration.occurrence_labels(problem, best)
            found = diagnostics.of_event_share(float(sample.weight @ labels))
            # Weights from a rate that was fitted to suit the family are no second opinion on that family.
            if not found and self._rule() == "given":
                final = calibration.calibrated(problem, best, labels)
        self._adopt_fit(problem, final, scaling)
        self.diagnostics_ |= found
        if detailed:
            path = path or ([best] if self._rule() == "given" else self._fit_path(problem.roughly(_PROFILE_TOL)))
            self._describe(problem, path, best, scaling)

    def _tunes_ridge(self) -> bool:
        return self.magnitude == "auto" or (isinstance(self.alpha, str) and self.alpha == "auto")

    def _prior_centre(self, scaling: Scaling) -> Array | None:
        """`shrink_towards` as coefficients of the design. What it does not name shrinks towards 0."""
        if self.shrink_towards is None:
            return None
        scale = np.where(np.isfinite(scaling.scale), scaling.scale, 0.0)
        given = [[self.shrink_towards.get(part, {}).get(term, 0.0) for term in self._terms()] for part in PARTS]
        return np.pad(np.array(given, dtype=float) * scale, ((0, 0), (int(self.fit_intercept), 0))).ravel()

    def _validated_alpha(self, sample: Sample, scaling: Scaling) -> float:
        """At the rate that a moderate penalty chooses. The rate is chosen again under the alpha found."""
        rate = self._rates(sample)[0]
        if self._rule() != "given":
            pilot = self._problem(sample, self.magnitude, float(np.sqrt(np.log(2 * sample.width) / sample.size)) / 2)
            rate = self._choose(pilot, self._fit_path(pilot)).rate
        return self._choose_alpha(
            lambda a: self._problem(sample, self.magnitude, a).at_rate(rate), self.l1_ratio, scaling
        )

    def _adopt_fit(self, problem: Problem, best: RateFit, scaling: Scaling) -> None:
        w, self.objective_, self.n_iter_, self.converged_ = best.solution
        self._adopt(w, problem.likelihood.family_at(w), scaling)
        by_threshold = self.detection == "threshold"
        self.detection_rate_ = None if by_threshold else best.rate
        self.detection_threshold_ = (self.detection_threshold or 1 / best.rate) if by_threshold else None
        binding = problem.penalty.radius if problem.penalty.binds(w) else None
        self.diagnostics_ = diagnostics.of_solution(self.converged_, self.n_iter_, binding)
        if self._rule() == "brier":
            self.diagnostics_ |= diagnostics.of_grid(best.rate, self._rates(problem.likelihood.sample))

    def _describe(self, problem: Problem, path: list[RateFit], best: RateFit, scaling: Scaling) -> None:
        """Diagnostics, the path and the standard errors."""
        sample, w = problem.likelihood.sample, best.solution.w
        self.diagnostics_ |= diagnostics.of_design(sample, self._names(), bool(np.any(self.alpha_)))
        beta, theta = w[: 2 * sample.width].reshape(2, -1)[:, int(self.fit_intercept) :]
        self.diagnostics_ |= diagnostics.of_directions(beta, theta)
        self.rate_path_ = pd.DataFrame(
            {
                "rate": [fit.rate for fit in path],
                "brier": [fit.brier for fit in path],
                "log_likelihood": [problem.penalty.value(f.solution.w) - f.solution.objective for f in path],
                "converged": [fit.solution.converged for fit in path],
                "on_ball": [problem.penalty.binds(fit.solution.w) for fit in path],
            }
        )
        self.rate_coef_path_ = scaling.coefficients(np.array([fit.solution.w for fit in path]))
        self.detection_rate_interval_ = None
        likelihood = replace(problem.likelihood, rate=best.rate)
        if self.magnitude == "auto":
            self.diagnostics_ |= diagnostics.of_smallest_sizes(likelihood, w)
        if self._rule() == "likelihood":
            profile = problem.profile(path, best, 0.95)
            self.detection_rate_interval_ = (profile.low, profile.high)
            self.diagnostics_ |= diagnostics.of_rate_interval(profile)
            if self.magnitude == "auto":
                self.diagnostics_ |= diagnostics.of_rate_agreement(best.rate, sample.log_z, self.selection_)
            likelihood, w = problem.free_rate(), np.append(w, np.log(best.rate))
        self._infer(likelihood, w, scaling, bool(np.any(self.alpha_)))
        if self.covariance_ and self._rule() != "likelihood":
            self.inference_notes_.append(inference.RATE_AS_KNOWN)

    def _estimates(self) -> pd.Series:
        estimates = super()._estimates()
        if self._rule() == "likelihood":
            estimates["detection", "log(rate)"] = self._detection()[1]
        return estimates

    def _detection(self) -> tuple[Detection, float]:
        if self.detection_threshold_ is not None:
            return CURVES["threshold"], -float(np.log(self.detection_threshold_))
        return CURVES["exponential"], float(np.log(self.detection_rate_ or np.nan))
