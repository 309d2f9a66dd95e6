"""The parameters and attributes that estimators share, described once."""

import inspect
import textwrap

from .. import _docstrings

PARAMETERS = _docstrings.KEYWORDS | {
    "alpha": 'The penalty or bound, as a number; or the rule that chooses it: "cv", "cv_1se", '
    '"bic" or "ebic".',
    "ridge": 'ρ ≥ 0, for S + ρI in place of the covariance S; or "auto", for the mean variance '
    'times √(log d / n). By default it is "auto" if S is singular, and otherwise 0.',
    "weight_type": 'What `sample_weight` holds, for the rules "bic" and "ebic": "sampling", the '
    'default, or "precision", whose scale does not matter; or "frequency", for counts of rows.',
    "cv": "The number of folds, or a splitter, for the rules that need them. `fit` passes it "
    "`groups=`, or with metadata routing whatever it requests.",
    "scoring": 'What the rules "cv" and "cv_1se" score. None is the model\'s own loss. It may be '
    "a scikit-learn scorer, its name, or a function of the true and the fitted values, as in "
    "`selection.cross_validate`.",
    "random_state": "What shuffles the folds: a seed, a `RandomState`, or None for NumPy's own.",
    "params": "Metadata for the splitter, such as `groups`.",
}
ATTRIBUTES = """\
alpha_: The value used. If the path ends above `alpha`, it warns, and that end is used.
path_: The path, down to that value at least. It is on the scaled columns if they were
    standardised. It holds the training rows, so a pickle leaves it out.
choice_: The `Choice` of the rule, or None.
"""


def documented(item: _docstrings.Documented) -> _docstrings.Documented:
    """Also adds the attributes that all have after an estimator's own."""
    if inspect.isclass(item) and item.__doc__:
        shared = textwrap.indent(ATTRIBUTES, " " * 4)
        item.__doc__ = inspect.cleandoc(item.__doc__).replace("\nExamples:", f"{shared}\nExamples:")
    return _docstrings.documented(item, PARAMETERS)
