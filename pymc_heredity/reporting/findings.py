"""The findings, in plain sentences."""

import pandas as pd

from pymc_heredity.answers.aliases import always_in
from pymc_heredity.answers.indecision import POOLING
from pymc_heredity.checks.adequacy import caution, describe_checks
from pymc_heredity.errors import listing
from pymc_heredity.reporting.analysis import Analysis, is_cut_short
from pymc_heredity.reporting.markup import Html, filled, joined, model, name, series, tag
from pymc_heredity.space.labels import powers
from pymc_heredity.space.monomials import as_monomials

SURE, LIKELY, UNLIKELY = 0.95, 0.75, 0.25
# A change in a term's probability that would change what one says about it.
_SHIFT = 0.2
_MOST_SETS = 4


def percent(probability: float) -> str:
    """Write a probability without rounding it to certainty."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def findings(analysis: Analysis) -> list[Html]:
    """Give any warnings, and then an answer to each of a reader's questions."""
    answers = {
        "Which predictors matter?": _predictors(analysis),
        "Which terms matter?": _terms(analysis),
        "What is undecided?": _undecided(analysis),
        "What can the data not tell apart?": _aliases(analysis),
        "Which model is best?": _best_model(analysis),
        "Can the run be trusted?": _trust(analysis),
        "Does the model suit the data?": _suitability(analysis),
        "Does the prior matter?": _prior(analysis),
    }
    pairs = [
        tag("div", tag("dt", question), tag("dd", joined(sentences, " ")))
        for question, sentences in answers.items()
        if sentences
    ]
    cautions = [tag("p", text, class_="caution") for text in _cautions(analysis)]
    key = ["Each percentage is a probability given the data.", *_meanings(analysis)]
    notes = [] if analysis.terms.empty else [tag("p", joined(key, " "), class_="note")]
    return [*cautions, *_indecision(analysis), tag("dl", *pairs), *notes]


def _indecision(analysis: Analysis) -> list[Html]:
    if (found := analysis.summary.undecided) is None:
        return []
    opening = [tag("strong", f"{found.title}."), found.finding]
    if found.agreed and found.has_signal:
        opening.append(filled(found.agreement, series([*map(name, found.agreed)])))
    parts = [tag("p", joined(opening, " "))]
    if len(found.rivals) > 1:
        rivals = [
            tag("li", filled("{} ({})", model(terms), percent(probability)))
            for terms, probability in found.rivals.itertuples(index=False)
        ]
        parts += [tag("ol", *rivals), tag("p", POOLING, class_="note")]
    return [tag("div", *parts, tag("p", " ".join(found.advice)), class_="undecided")]


def _aliases(analysis: Analysis) -> list[str]:
    table, fixed = analysis.summary.aliases, always_in(analysis.run.space)
    if table is None or analysis.aliases is None or analysis.terms.empty:
        return []
    sentences: list[str] = []
    for terms, probability, correlation in table.head(_MOST_SETS).itertuples(index=False):
        how = "aliased" if correlation == 1 else "nearly aliased"
        base = [name(term) for term in terms if term in fixed]
        free = series([name(term) for term in terms if term not in fixed], 6)
        if base:
            text = "Any effect of {} is {} with {}, which every model has."
            sentences.append(filled(text, free, how, series(base)))
        else:
            text = "{} are {}; the probability that at least one matters is {}."
            sentences.append(filled(text, free, how, percent(probability)))
    if len(table) > _MOST_SETS:
        sentences.append("The table of aliases has more.")
    if sentences or not analysis.is_experiment:
        return sentences
    if len(analysis.aliases):
        return ["Some terms are aliased, but there is little support for any of them."]
    return ["No two of the terms are aliased, fully or nearly."]


def _cautions(analysis: Analysis) -> list[str]:
    cautions = [] if analysis.diagnosis.trusted else [analysis.diagnosis.verdict]
    if analysis.summary.checks is not None:
        cautions += filter(None, [caution(analysis.summary.checks)])
    # A perfect fit or separation changes how every finding should be read.
    return [*cautions, *(analysis.run.parameters.notices if analysis.run.parameters else ())]


def _with_percents(probability: pd.Series) -> Html:
    if len(probability) > 1 and len(shared := set(map(percent, probability))) == 1:
        return filled("{} (each {})", series([*map(name, probability.index)]), *shared)
    return series([filled("{} ({})", name(k), percent(p)) for k, p in probability.items()])


def _verdicts(probability: pd.Series, noun: str) -> list[str]:
    """Say what matters and what does not. What lies between is left to `_undecided`."""
    sure = probability[probability >= SURE]
    likely = probability[(probability >= LIKELY) & (probability < SURE)]
    unlikely = probability[probability <= UNLIKELY]
    sentences: list[str] = [
        filled("{} {} {}.", _with_percents(group), how, "matter" + "s" * (len(group) == 1))
        for group, how in ((sure, "almost certainly"), (likely, "probably"))
        if len(group)
    ] or [f"No {noun} is clearly supported by these data."]
    if len(unlikely) > 4:
        share = "any" if len(unlikely) == len(probability) else f"{len(unlikely):,}"
        sentences.append(
            f"There is little support for {share} of the {len(probability):,} {noun}s; "
            f"the highest of their probabilities is {percent(unlikely.max())}."
        )
    elif len(unlikely):
        sentences.append(filled("There is little support for {}.", _with_percents(unlikely)))
    return sentences


def _predictors(analysis: Analysis) -> list[str]:
    space, probability = analysis.run.space, analysis.predictors
    sentences = _verdicts(probability, "predictor") if len(probability) else []
    if space.base:
        verb = "is" if len(space.base) == 1 else "are"
        base = series([name(term) for term in space.base])
        sentences.append(filled("{} {} in every model by choice, and not tested.", base, verb))
    if not analysis.run.labels:
        sentences.append("No term is left to select, so there is only one model.")
    return sentences


def _terms(analysis: Analysis) -> list[str]:
    return _verdicts(analysis.terms, "term") if analysis.has_products else []


def _meanings(analysis: Analysis) -> list[Html]:
    """Explain the notation by the most probable interaction and the most probable power."""
    run, space = analysis.run, analysis.run.space
    meanings: dict[str, Html] = {}
    monomials = dict(zip(run.labels, as_monomials(space.rows[run.terms]), strict=True))
    for term in analysis.terms.index[analysis.terms > UNLIKELY]:
        first, *others = (name(space.predictors[i]) for i, _ in powers(monomials[term]))
        if space.vocabulary.level(monomials[term]):
            text = "A curve such as {} means that the effect of {} bends beyond its powers."
            meanings.setdefault(text, filled(text, name(term), first))
        elif others:
            text = "An interaction such as {} means that the effect of {} depends on {}."
            meanings.setdefault(text, filled(text, name(term), first, series(others)))
        elif len(monomials[term]) > 1:
            text = "A power such as {} means that the effect of {} is curved."
            meanings.setdefault(text, filled(text, name(term), first))
    return list(meanings.values())


def _undecided(analysis: Analysis) -> list[str]:
    if analysis.terms.empty:
        return []
    predictors, terms = (
        p[(p > UNLIKELY) & (p < LIKELY)] for p in (analysis.predictors, analysis.terms)
    )
    # A main effect that is as probable as its predictor would be named twice.
    terms = terms[~((terms - predictors.reindex(terms.index)).abs() < 0.005)]
    parts = [
        filled("the {} {}", noun + "s" * (len(group) > 1), _with_percents(group))
        for noun, group in (("predictor", predictors), ("term", terms))
        if len(group)
    ]
    if not parts and analysis.summary.undecided:
        return ["More than the probabilities of single terms show: see above."]
    if not parts:
        return [f"Nothing: no probability lies between {UNLIKELY:.0%} and {LIKELY:.0%}."]
    return [filled("The data do not settle {}.", joined(parts, ", nor "))]


def _best_model(analysis: Analysis) -> list[str]:
    if analysis.terms.empty:
        return []
    models, has_base = analysis.summary.models, bool(analysis.run.space.base)
    terms, probability = models["terms"].iloc[0], models["probability"].iloc[0]
    if terms:
        content = joined([model(terms), ", besides the base" * has_base])
    else:
        content = Html("only the base terms" if has_base else "only the intercept")
    sentences: list[str] = [
        filled("The best model has {}. Its probability is {}.", content, percent(probability))
    ]
    if len(models) > 1:
        sentences.append(f"That of the next best is {percent(models['probability'].iloc[1])}.")
    if probability < 0.5 and not analysis.summary.undecided:
        sentences.append("No one model dominates, so rely on the probabilities of the terms.")
    return sentences


def _trust(analysis: Analysis) -> list[str]:
    run, diagnosis = analysis.run, analysis.diagnosis
    sentences: list[str] = [
        diagnosis.verdict if diagnosis.trusted else "No: see the warning above."
    ]
    if is_cut_short(run):
        sentences.append("It has fewer draws than were asked for: it was interrupted, or cut.")
    if analysis.summary.notices:
        link = tag("a", "notices", href="#notices")
        sentences.append(filled("Read the {} about the data too.", link))
    return sentences


def _suitability(analysis: Analysis) -> list[str]:
    checks, discounted = analysis.summary.checks, analysis.summary.discounted
    sentences = [] if checks is None else describe_checks(checks)
    if discounted is not None and len(discounted):
        rows = listing(discounted.index)
        sentences.append(f"Rows far from the fit count for little, at positions {rows}.")
    return sentences


def _prior(analysis: Analysis) -> list[str]:
    if analysis.sensitivity is None:
        return []
    others = analysis.sensitivity.priors.drop(index=str(analysis.run.prior), errors="ignore")
    covered, uncovered = others[others["trusted"]], others.index[~others["trusted"]]
    if covered.empty:
        return ["This run cannot tell: it covers no other standard prior on models."]
    table = analysis.sensitivity.inclusion.loc[analysis.terms.index, covered.index]
    table = table.assign(own=analysis.terms)
    low, high = table.min(axis=1), table.max(axis=1)
    shift = (high - low).sort_values(ascending=False, kind="stable")
    scope = f"Across {len(covered)} other standard prior{'s' * (len(covered) > 1)} on models"
    moved = [
        filled("{} ({} to {})", name(term), percent(low[term]), percent(high[term]))
        for term in shift.index[shift > _SHIFT]
    ]
    sentences: list[str]
    if moved:
        sentences = [filled("Yes. {}, the probability moves for {}.", scope, series(moved, 4))]
        if firm := [name(term) for term in analysis.terms.index if low[term] >= SURE]:
            text = "It stays above {} for {}."
            sentences.append(filled(text, percent(SURE), series(firm)))
    else:
        points = max(round(100 * shift.max()), 1)
        sentences = [
            f"Little. {scope}, no term's probability moves by more than about {points} percentage "
            f"point{'s' * (points > 1)}."
        ]
    best = analysis.summary.models["terms"].iloc[0]
    same = sum(terms == best for terms in covered["best_model"])
    count = {len(covered): "all", 0: "none"}.get(same, str(same))
    sentences.append(f"The best model is the same under {count} of those priors.")
    if len(uncovered):
        text = "The run does not cover {}, for which you would need to fit again."
        sentences.append(filled(text, series(list(uncovered))))
    return sentences
