from . import datasets as datasets
from .design.design import Design as Design
from .errors import HeredityError as HeredityError, HeredityWarning as HeredityWarning
from .fitting import fit as fit
from .model.collapsed import CollapsedNormal as CollapsedNormal
from .model.completion import complete as complete
from .model.heredity import Heredity as Heredity
from .model.steps import (
    GlobalJump as GlobalJump,
    HeredityMetropolis as HeredityMetropolis,
    IntermediateJump as IntermediateJump,
    LocalJump as LocalJump,
)
from .priors.coefficient import (
    GPrior as GPrior,
    HyperG as HyperG,
    HyperGN as HyperGN,
    Intrinsic as Intrinsic,
    Robust as Robust,
    ZellnerSiow as ZellnerSiow,
)
from .priors.model import EPP as EPP, HIP as HIP, HLP as HLP, HOP as HOP, HTP as HTP, HUP as HUP
from .results.tables import inclusion as inclusion, top_models as top_models
from .space.model_space import ModelSpace as ModelSpace

__version__: str
from .results.coefficients import coefficients as coefficients
from .results.diagnostics import diagnose as diagnose
from .results.pointwise import (
    add_log_likelihood as add_log_likelihood,
    add_posterior_predictive as add_posterior_predictive,
)
from .results.prediction import predict as predict
from .results.selection import select as select
from .results.summaries import summary as summary
from .sensitivities import sensitivity as sensitivity
