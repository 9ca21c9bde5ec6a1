from tests.support.matrices import one_blas_thread  # noqa: F401
