"""Products of numeric terms, for a fit that is linear in them and so has no interaction unless it is given one."""

from dataclasses import replace

import numpy as np

from pymarkovnp._types import Array
from pymarkovnp.terms._design import Design, Product, stratum_ranges


def with_interactions(design: Design, numeric: Array, stratum: Array, linear: Array) -> tuple[Design, Array, Array]:
    """The design whose `linear` terms enter just as the formula multiplies them, and its rows' numeric terms.

    Also return, for each new term, the position of the first old term in it. A smoothed or categorical factor
    needs no product, since every coefficient already varies with it.
    """
    names = design.numeric_names
    linear_at = {names[k]: int(k) for k in np.flatnonzero(linear)}
    written = [tuple(linear_at[name] for name in factors if name in linear_at) for factors in design.products]
    by_factors = {frozenset(factors): factors for factors in written if len(factors) > 1}
    products = list(by_factors.values())
    if not products:
        return design, numeric, np.arange(len(names))
    alone = [k for k in range(len(names)) if not linear[k] or (k,) in written]
    terms = [design.numeric_terms[k] for k in alone]
    terms += [Product.of([(design.numeric_terms[k], design.axes[k]) for k in factors]) for factors in products]
    columns = [(k,) for k in alone] + products
    expanded = np.column_stack([numeric[:, list(factors)].prod(axis=1) for factors in columns])
    design = replace(
        design,
        numeric_terms=tuple(terms),
        axes=tuple(design.axes[k] for k in alone) + (None,) * len(products),
        ranges=stratum_ranges(expanded, stratum, len(design.strata)),
    )
    return design, expanded, np.array([factors[0] for factors in columns])
