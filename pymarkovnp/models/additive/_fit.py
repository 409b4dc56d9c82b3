"""Fit an additive model: choose the mesh and the size of each smooth, and maximise under the learnt prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller

import numpy as np

from pymarkovnp._groups import thinned
from pymarkovnp._pieces import InMemory
from pymarkovnp._types import Array
from pymarkovnp.estimate._additive import FLAT, Structure
from pymarkovnp.estimate._climb import solve_positive
from pymarkovnp.estimate._likelihood import unit_diagonal
from pymarkovnp.estimate._parts import Likelihood
from pymarkovnp.estimate._penalised import Hyperprior, PenalisedFit, Prior, fit_penalised, refit
from pymarkovnp.models.additive._likelihoods import PartMaker, build_likelihood
from pymarkovnp.models.additive._rates import MAX_COEFFICIENTS, RateDesign, learn_design
from pymarkovnp.models.additive._rows import Rows
from pymarkovnp.models.additive._start import Start, find_start
from pymarkovnp.models.additive._study import Study
from pymarkovnp.terms._splines import DEFAULT_SIZE

# Most terms do little to most moves: 0.01 in a log rate for each deviation of the covariate. The wide spreads let
# one effect in ten pass 0.1, and one in a hundred 1.
SHRINKAGE = Hyperprior(typical=0.01, family_spread=1.2, block_spread=1.5)
_SAME_TARGET = 0.5  # a prior correlation: what raises one rate into a state tends to raise the others
_INTERCEPT_DEVIATION = 2.5  # about the log rate without covariates

_FIRST_MESH = 16  # legs across the range of the column that crosses its own the soonest
_MESH_ERROR = 0.1  # standard errors by which a finer mesh may move any combination of the coefficients
_SLIGHT_MESH_ERROR = 1.0  # below this, the smoothing that the coarser mesh chose is kept
_MOST_REFINING = 1 / 16  # of the error, in one round
_MESH_STEP = 1.2  # between the lengths of leg that are tried
_MAX_REFINEMENTS = 4
_REPORTED_MESH = 3  # parts of a leg in a reported log-likelihood, which takes only one pass and has no standard error
_CROWDED = 0.75  # a smooth that uses this share of its wiggles needs more of them
_LARGEST_SMOOTH = 40
_PILOT_SAVING = 4
_PILOT_GAIN = 1.0  # of log-likelihood, that a first guess may leave
_ROWS_FOR_CENTRE = 2000
_UNSEEN = 1e-6  # the share of the largest variance below which those rows do not show a combination of columns


@dataclass(frozen=True, eq=False)
class Fit:
    """A study's maximum."""

    study: Study
    design: RateDesign
    longest: float  # the longest leg
    likelihood: Likelihood
    prior: Prior
    top: PenalisedFit
    shrink: bool
    start: Start
    mesh_is_fine: bool = True

    @property
    def structure(self) -> Structure:
        """The terms and who has them."""
        return self.design.structure

    @cached_property
    def table(self) -> Array:
        """The (moves, columns) coefficients of the standardised design."""
        return self.structure.predictor.table(self.top.coefficients)

    @property
    def extras(self) -> Array:
        """The parameters of the errors and of the first state."""
        return self.structure.predictor.extras(self.top.coefficients)

    def part_maker(self, splits: int = 1) -> PartMaker:
        """The maker of the fit's parts, or of parts whose longest leg is split in so many."""
        return PartMaker(self.design, self.study.error_model, self.longest / splits)

    def row_llf(self, rows: Rows) -> Array:
        """The unweighted log-likelihood of each of some rows, given those before it."""
        return self.part_maker(_REPORTED_MESH).row_llf(rows, self.top.coefficients)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood, with the user's own weights."""
        llf = self.top.at_top.llf
        if np.isfinite(self.longest):
            llf = build_likelihood(self.study, self.part_maker(_REPORTED_MESH)).llf(self.top.coefficients)
        return llf * self.study.history.mean_weight

    @property
    def is_penalised(self) -> bool:
        """Whether any term is smoothed or shrunk."""
        return len(self.prior.family) > 0

    @cached_property
    def edf(self) -> Array:
        """Each coefficient's degrees of freedom: 1, unless it is smoothed or shrunk."""
        return np.where(self.prior.block >= 0, self.top.edf, 1.0)

    @property
    def df_model(self) -> float:
        """The effective number of coefficients."""
        return float(self.edf.sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.llf + 2 * self.df_model

    def crowded_smooths(self) -> dict[str, int]:
        """The size of each smooth whose basis limits its fit, unless its variable has no more values."""
        sizes = {}
        for group, _, coefficients in self.structure.curves():
            smooth = self.structure.columns.smooth_of(self.structure.effect_of(group))
            assert smooth is not None
            wiggles = coefficients[1:]
            can_grow = smooth.wiggles is not None and len(smooth.wiggles.curves.x) > len(wiggles) + 2
            is_crowded = self.edf[wiggles].sum() > _CROWDED * len(wiggles)
            if can_grow and is_crowded and self.study.terms.factors[smooth.name].size is None:
                sizes[smooth.name] = len(wiggles) + 2
        return sizes


def _centre(study: Study, design: RateDesign, start: Start) -> Array:
    """The coefficients that come nearest to the constant rates: by the intercepts alone, where there are any."""
    structure = design.structure
    predictor = design.structure.predictor
    free = structure.is_intercept.copy()
    for slots in predictor.index:
        own = slots[slots >= 0]
        free[own] |= ~structure.is_intercept[own].any() & (structure.order[own] == 0)
    rows = thinned(study.pilot_rows.history.start, _ROWS_FOR_CENTRE)
    theta = np.tile(start.theta, (len(rows), 1))
    return _nearest(design, design.at(study.pilot_rows.columns, rows), theta, free, start.extras)


def _nearest(design: RateDesign, matrix: Array, theta: Array, free: Array, extras: Array) -> Array:
    """The coefficients, 0 unless marked as `free`, that come nearest to (rows, moves) parameters at a design's rows."""
    predictor = design.structure.predictor
    gram = predictor.gather_square(np.kron(np.eye(theta.shape[1]), matrix.T @ matrix))
    pull = predictor.gather((theta.T @ matrix).ravel())
    coefficients = np.zeros(predictor.size)
    coefficients[free] = np.linalg.lstsq(gram[np.ix_(free, free)], pull[free], _UNSEEN)[0]
    coefficients[predictor.size - predictor.n_extras :] = extras
    return coefficients


def _carried_over(fit: Fit, design: RateDesign) -> Array:
    """A fit as the coefficients of a larger design, to start from."""
    columns = fit.study.pilot_rows.columns
    rows = thinned(fit.study.pilot_rows.history.start, _ROWS_FOR_CENTRE)
    theta = fit.design.at(columns, rows) @ fit.table.T
    free = np.ones(design.structure.predictor.size, dtype=bool)
    return _nearest(design, design.at(columns, rows), theta, free, fit.extras)


def _coupling(study: Study, structure: Structure) -> Array:
    """The inverse of the prior correlation between each term's effects on different moves."""
    target = study.history.chain.target
    between_moves = _SAME_TARGET * (target[:, None] == target) + (1 - _SAME_TARGET) * np.eye(len(target))
    coupling = np.eye(structure.predictor.size)
    for e, effect in enumerate(structure.columns.effects):
        groups = [group for group in structure.groups if group.effect == e]
        if effect.factors and groups:
            means = np.array([np.isin(np.arange(len(target)), group.outputs) / len(group.outputs) for group in groups])
            inverse = np.linalg.inv(unit_diagonal(means @ between_moves @ means.T)[0])
            for same_column in np.transpose([group.coefficients for group in groups]):
                coupling[np.ix_(same_column, same_column)] = inverse
    return coupling


def _prior(study: Study, design: RateDesign, start: Start, shrink: bool) -> Prior:
    structure = design.structure
    fixed = np.where(structure.is_intercept & shrink, _INTERCEPT_DEVIATION, FLAT)
    prior = structure.prior(_centre(study, design, start), fixed, SHRINKAGE if shrink else None)
    return replace(prior, coupling=_coupling(study, structure)) if shrink else prior


def _mesh_error(fit: Fit) -> float:
    """How many standard errors the fit lies from that with no mesh. Halving the legs removes 3/4 of the error."""
    top = fit.top
    finer = build_likelihood(fit.study, replace(fit.part_maker(), refine=methodcaller("split", 2)))
    change = (finer.score(top.coefficients) - top.at_top.score) * 4 / 3
    curvature = top.at_top.information + top.penalty.precision + np.eye(len(change))
    return float(np.sqrt(change @ solve_positive(curvature, change)))


def _finer_mesh(gap: Array, longest: float, share: float) -> float:
    """The longest leg that should leave a share of the error, which goes as the sum of the legs' cubes."""

    def cubes(length: float) -> float:
        return float(np.sum(gap**3 / np.ceil(gap / length) ** 2))

    aim = cubes(longest) * np.clip(share, _MOST_REFINING, 1 / 2)
    while cubes(longest) > aim:
        longest /= _MESH_STEP
    return longest


def _first_guess(study: Study, maker: PartMaker, prior: Prior) -> Array:
    """The prior's centre or, if a pass over all rows costs as much as several over the pilot's, a fit to those."""
    if study.census.pairs < _PILOT_SAVING * len(study.pilot_rows.history.start):
        return prior.centre
    likelihood = build_likelihood(study, maker, InMemory([study.pilot_rows]))
    return fit_penalised(likelihood, prior, prior.centre, _PILOT_GAIN).coefficients


def _fit_design(study: Study, design: RateDesign, start: Start, shrink: bool, first: Array | None) -> Fit:
    prior = _prior(study, design, start, shrink)
    longest = design.span / _FIRST_MESH
    maker = PartMaker(design, study.error_model, longest)
    if first is None:
        first = _first_guess(study, maker, prior)
    likelihood = build_likelihood(study, maker)
    fit = Fit(study, design, longest, likelihood, prior, fit_penalised(likelihood, prior, first), shrink, start)
    for _ in range(_MAX_REFINEMENTS):
        if np.isinf(longest) or (error := _mesh_error(fit)) <= _MESH_ERROR:
            return fit
        longest = _finer_mesh(study.pilot_rows.history.gap, longest, _MESH_ERROR / error)
        likelihood = build_likelihood(study, PartMaker(design, study.error_model, longest))
        keeps_scales = error < _SLIGHT_MESH_ERROR
        top = refit(likelihood, fit.top) if keeps_scales else fit_penalised(likelihood, prior, fit.top.coefficients)
        fit = replace(fit, longest=longest, likelihood=likelihood, top=top)
    return replace(fit, mesh_is_fine=False)


def fit_study(study: Study, shrink: bool) -> Fit:
    """See `AdditiveMarkov.fit`. With `shrink`, a smooth that needs more room has its size doubled."""
    sizes: dict[str, int] = {}
    design = learn_design(study, shrink, sizes)
    start = find_start(study)
    first = None
    while True:
        fit = _fit_design(study, design, start, shrink, first)
        larger = {
            name: 2 * size for name, size in fit.crowded_smooths().items() if DEFAULT_SIZE <= size < _LARGEST_SMOOTH
        }
        if not shrink or not larger or 2 * len(fit.edf) > MAX_COEFFICIENTS:
            return fit
        sizes |= larger
        design = learn_design(study, shrink, sizes)
        first = _carried_over(fit, design)
        del fit  # its likelihood takes as much memory as the data
