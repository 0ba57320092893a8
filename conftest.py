"""Settings for the tests and the doctests: nothing may reach a network, unless a test says so."""

import os

os.environ.update(
    HF_HUB_OFFLINE="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_SILENT="true",
    MASTER_ADDR="127.0.0.1",
    MPLBACKEND="Agg",
    OMP_NUM_THREADS="1",  # the tests themselves run in parallel
    MALLOC_TRIM_THRESHOLD_="1000000000",  # glibc keeps freed memory, so that it is not faulted in again
    MALLOC_MMAP_THRESHOLD_="1000000000",
)
if os.path.exists("/sys/class/net/lo"):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
