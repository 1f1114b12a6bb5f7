import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest


@pytest.fixture(scope="session")
def compiler():
    """``compiler(function, *arguments)`` runs it in a process without Triton's interpreter, which cannot compile."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, exec, ("import os; os.environ.pop('TRITON_INTERPRET', None)",)) as pool:
        yield lambda function, *arguments: pool.submit(function, *arguments).result()
