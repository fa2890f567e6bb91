"""Set-up for all tests."""

import ellpack.threads

ellpack.threads.set_threads(1)  # the suite runs in parallel processes; tests of threads ask for them
