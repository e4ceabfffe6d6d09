"""Keep BLAS to one thread: ranks are the parallelism, and local matrices are small."""

from collections.abc import Callable
from functools import cache, wraps

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def single_threaded[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with every BLAS pool limited to one thread."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _controller().limit(limits=1):
            return function(*args, **kwargs)

    return limited
