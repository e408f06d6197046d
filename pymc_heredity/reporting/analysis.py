"""All that a report says about a result, computed once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from pymc_heredity.answers.aliases import alias_table
from pymc_heredity.answers.coefficients import table_of
from pymc_heredity.answers.indecision import is_small_design
from pymc_heredity.answers.sensitivities import Sensitivity, compare
from pymc_heredity.answers.summaries import Summary, summary
from pymc_heredity.checks.diagnostics import Diagnosis, diagnose
from pymc_heredity.results import store
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.run import Run

N_MODELS = 10
FDR = 0.05


@dataclass(frozen=True, eq=False)
class Analysis:
    """A result and its answers. `coefficients` are the best model's, if there are any."""

    idata: Any
    run: Run
    summary: Summary
    diagnosis: Diagnosis
    sensitivity: Sensitivity | None
    coefficients: pd.DataFrame | None

    @classmethod
    def of(cls, idata: Any) -> "Analysis":
        """Question a result."""
        run = store.read(idata)
        return cls(
            idata,
            run,
            summary(idata, N_MODELS, fdr=FDR),
            diagnose(idata),
            compare(run) if run.labels else None,
            table_of(Posterior(run), "best", 0.95, False) if run.marginal or run.block else None,
        )

    @cached_property
    def is_experiment(self) -> bool:
        """Whether the data are an experiment's, or a small design's."""
        return is_small_design(self.run)

    @cached_property
    def aliases(self) -> pd.DataFrame | None:
        """Every alias set of an experiment, and otherwise those that matter."""
        return alias_table(Posterior(self.run)) if self.is_experiment else self.summary.aliases

    @property
    def predictors(self) -> pd.Series:
        """The probability of each predictor that is in question, largest first."""
        space = self.run.space
        in_question = sorted(
            set(space.rows[self.run.terms].ravel()) - set(space.base_rows.ravel()) - {-1}
        )
        return _descending(self.summary.predictors["probability"].iloc[in_question])

    @property
    def has_products(self) -> bool:
        """Whether a power or an interaction is selectable. If not, terms are just predictors."""
        return bool(self.run.space.graph.order[self.run.terms].max(initial=0) > 1)

    @property
    def terms(self) -> pd.Series:
        """The probability of each selectable term, largest first."""
        probability = self.summary.terms["probability"]
        return _descending(probability.drop(list(self.run.space.finer), errors="ignore"))


def is_cut_short(run: Run) -> bool:
    """Tell whether a run holds fewer draws than were asked for."""
    shape = run.gamma.shape[:2]
    return shape != (run.settings.get("chains", shape[0]), run.settings.get("draws", shape[1]))


def _descending(probability: pd.Series) -> pd.Series:
    return probability.sort_values(ascending=False, kind="stable")
