import matplotlib
import matplotlib.pyplot as plt
import pytest
from common import FORMULA, KINDS, firms
from hypothesis import settings

from plvc import PLVC

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("quick")


@pytest.fixture
def data():
    return firms()


@pytest.fixture
def res(data):
    return PLVC.from_formula(FORMULA, data).fit()


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
