"""`python -m psm_jax`: the Dantzig selector on the design of the paper's Figure 1."""

import math
import time

import jax
import numpy as np

from . import _inputs, dantzig_path, datasets


def main() -> None:
    jax.config.update("jax_enable_x64", _inputs.device_has_float64())
    X, y, theta = datasets.figure1(jax.random.key(0))
    n, d = X.shape
    lam = math.sqrt(n * math.log(d))

    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        path = dantzig_path(X, y, lambda_min=lam)
        coef = np.asarray(path.coef(lam))
        seconds.append(time.perf_counter() - start)

    certificate = path.certificate(lam)._asdict()
    print(f"Device:        {jax.devices()[0].device_kind} (JAX {jax.__version__}, {coef.dtype})")
    print(f"Problem:       Dantzig selector, n = {n}, d = {d}, down to lambda = {lam:.2f}")
    print(f"Knots ({len(path.knots)}):    " + " ".join(f"{knot:.1f}" for knot in path.knots))
    print(f"Support found: {np.flatnonzero(coef).tolist()}")
    print(f"True support:  {np.flatnonzero(theta).tolist()}")
    print(
        "Certificate:   " + ", ".join(f"{name} {value:.1e}" for name, value in certificate.items())
    )
    print(f"Compile time:  {seconds[0] - seconds[1]:.2f} s")
    print(f"Solve time:    {1000 * seconds[1]:.1f} ms")


if __name__ == "__main__":
    main()
