import hypothesis
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=100
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def store(tmp_path):
    """Where a test's store goes. Nothing is there yet."""
    return str(tmp_path / "test.db")
