import pytest

import saea_torch as st

suite = pytest.importorskip("optuna.testing.pytest_samplers")


class TestSampler(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return st.integrations.OptunaSampler
