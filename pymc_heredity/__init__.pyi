from . import datasets as datasets
from .answers.aliases import aliases as aliases
from .answers.coefficients import coefficients as coefficients
from .answers.pointwise import (
    add_latent as add_latent,
    add_log_likelihood as add_log_likelihood,
    add_posterior_predictive as add_posterior_predictive,
)
from .answers.prediction import predict as predict
from .answers.selection import select as select
from .answers.sensitivities import sensitivity as sensitivity
from .answers.summaries import summary as summary
from .answers.tables import inclusion as inclusion, top_models as top_models
from .checks.adequacy import check as check
from .checks.diagnostics import diagnose as diagnose
from .design.design import Design as Design
from .errors import HeredityError as HeredityError, HeredityWarning as HeredityWarning
from .estimators import (
    HeredityClassifier as HeredityClassifier,
    HeredityRegressor as HeredityRegressor,
)
from .experiments.follow_up import follow_up as follow_up
from .experiments.optimum import optimum as optimum
from .fitting import fit as fit
from .model.coefficients import Coefficients as Coefficients
from .model.collapsed import (
    Collapsed as Collapsed,
    CollapsedNormal as CollapsedNormal,
    CollapsedProbit as CollapsedProbit,
)
from .model.completion import complete as complete
from .model.heredity import Heredity as Heredity
from .model.steps import (
    GlobalJump as GlobalJump,
    HeredityMetropolis as HeredityMetropolis,
    IntermediateJump as IntermediateJump,
    LocalJump as LocalJump,
)
from .plots.coefficients import plot_coefficients as plot_coefficients
from .plots.convergence import plot_convergence as plot_convergence
from .plots.effect import plot_effect as plot_effect
from .plots.graph import plot_graph as plot_graph
from .plots.half_normal import plot_half_normal as plot_half_normal
from .plots.inclusion import plot_inclusion as plot_inclusion
from .plots.interactions import plot_interactions as plot_interactions
from .plots.models import plot_models as plot_models
from .plots.residuals import plot_residuals as plot_residuals
from .plots.sensitivity import plot_sensitivity as plot_sensitivity
from .plots.size import plot_size as plot_size
from .plots.surface import plot_surface as plot_surface
from .priors.coefficient import (
    GPrior as GPrior,
    HyperG as HyperG,
    HyperGN as HyperGN,
    Intrinsic as Intrinsic,
    Robust as Robust,
    ZellnerSiow as ZellnerSiow,
)
from .priors.model import (
    EPP as EPP,
    HIP as HIP,
    HLP as HLP,
    HOP as HOP,
    HTP as HTP,
    HUP as HUP,
    MixturePrior as MixturePrior,
)
from .reading.files import read_table as read_table
from .reporting.page import report as report
from .space.model_space import ModelSpace as ModelSpace

__version__: str
