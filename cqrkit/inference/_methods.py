"""The estimator's methods for inference."""

from ..stages._chain import Fitted


class InferenceMethods:
    """Mixed into the estimator."""

    def _result(self) -> Fitted:
        raise NotImplementedError
