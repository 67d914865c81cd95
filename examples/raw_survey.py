"""Do what `gpucsem example tutorial FOLDER` does: python examples/raw_survey.py [FOLDER]"""

import sys

import gpucsem

gpucsem.example("tutorial", sys.argv[1] if sys.argv[1:] else "raw")
