import pytest

from skhsmm import ApproxHSMM, EMApproxHSMM
from tests.simulate import SHORT_RUN, dated, two_regimes


@pytest.fixture(scope="session")
def series():
    return dated(two_regimes()[0])


@pytest.fixture(scope="session")
def em(series):
    return EMApproxHSMM(2, n_init=3, random_state=0).fit(series)


@pytest.fixture(scope="session")
def bayes(series):
    return ApproxHSMM(2, **SHORT_RUN).fit(series)


@pytest.fixture(params=["em", "bayes"])
def fitted(request):
    return request.getfixturevalue(request.param)
