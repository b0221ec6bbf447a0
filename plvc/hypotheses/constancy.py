"""The two sides of the test that some coefficients do not depend on the index."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from plvc.design.basis import Layout, Part
from plvc.design.problem import Problem
from plvc.exceptions import PLVCError, listing, suggest
from plvc.fitting.fit import Fit
from plvc.formula.coding import as_fitted
from plvc.hypotheses.sides import Side, side_of


def _parts(fit: Fit, terms: Any) -> list[int]:
    """Find the parts that a name, a sum of names or a list of names refers to."""
    coefficients = fit.encoding.coefficients
    if terms is None:
        parts = fit.estimate.layout.parts
        slopes = [k for k in fit.encoding.curves.values() if parts[k].column is not None]
        if not slopes:
            raise PLVCError(
                "This model has no varying slope to test. Name a term: "
                "test_constancy('Intercept'), or a constant term to free."
            )
        return slopes
    known: dict[str, list[int]] = {}
    for k, coefficient in enumerate(coefficients):
        known.setdefault(coefficient.term, []).append(k)
    known.update((c.names[0], [k]) for k, c in enumerate(coefficients) if len(c.names) == 1)
    if isinstance(terms, str):
        terms = as_fitted(terms, list(known))
        terms = (
            [terms] if terms in known else [t.strip() for t in re.split(r"\+(?![^(]*\))", terms)]
        )
    listed = terms if isinstance(terms, Iterable) else [terms]
    names = [as_fitted(one, list(known)) if isinstance(one, str) else one for one in listed]
    for name in names or [terms]:
        if not isinstance(name, str) or name not in known:
            raise PLVCError(f"{name!r} is not a term of the model. {suggest(name, known)}")
    return sorted({k for name in names for k in known[name]})


def _held(problem: Problem, parts: list[int]) -> Problem:
    template = tuple(
        Part(part.column) if k in parts else part for k, part in enumerate(problem.template.parts)
    )
    terms = (replace(t, parts=tuple(k for k in t.parts if k not in parts)) for t in problem.terms)
    return replace(problem, template=Layout(template), terms=tuple(t for t in terms if t.parts))


def _freed(problem: Problem, parts: list[int]) -> Problem:
    """Move constant parts into the first vc() term. Dummies keep their margin."""
    template = tuple(
        replace(part, varying=True) if k in parts else part
        for k, part in enumerate(problem.template.parts)
    )
    first = replace(problem.terms[0], parts=(*problem.terms[0].parts, *parts))
    return replace(problem, template=Layout(template), terms=(first, *problem.terms[1:]))


def constancy_sides(fit: Fit, terms: Any) -> tuple[Side, Side]:
    """Return the null, in which the terms are constant, and the alternative."""
    problem, coefficients = fit.problem, fit.encoding.coefficients
    if not problem.terms:
        raise PLVCError(
            "This model has no vc() term, so there is no index to vary with. Use "
            "spec_test(alternative='y ~ vc(x, by=z)')."
        )
    parts = _parts(fit, terms)
    held = [k for k in parts if coefficients[k].indexes]
    freed = [k for k in parts if k not in held]
    indexes = [k for part in parts for k in coefficients[part].indexes or problem.terms[0].indexes]
    where = listing(dict.fromkeys(problem.index_names[k] for k in indexes))
    names = [name for k in parts for name in coefficients[k].names]
    own = side_of(fit)
    if len(names) == 1:
        texts = [f"the coefficient of {names[0]} {verb}" for verb in ("does not depend", "depends")]
    else:
        texts = [
            f"the coefficients of {listing(names)} do not depend",
            "at least one of them depends",
        ]
    null = replace(own, problem=_held(problem, held), text=f"{texts[0]} on {where}")
    free = replace(own, problem=_freed(problem, freed), text=f"{texts[1]} on {where}")
    # Freeing terms gives an alternative whose residuals the weights have not seen.
    return null, free if held else replace(free, fair_weights=None)
