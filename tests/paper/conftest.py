import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """The dense matrices are small: more BLAS threads only spin, and starve other ranks."""
    with threadpool_limits(limits=1):
        yield
