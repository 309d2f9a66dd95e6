from concurrent.futures import ThreadPoolExecutor
from threading import Event

from threadpoolctl import threadpool_info, threadpool_limits

from psm_jax._xla.cores import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_is_lifted_though_its_first_holder_leaves_first():
    entered, left = Event(), Event()

    def second():
        with one_blas_thread():
            entered.set()
            left.wait()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            job, within = pool.submit(second), threads()
            entered.wait()
        left.set()
        job.result()
        assert within == {1} and threads() == {2}
