"""One process of a test's cluster: ``python process.py DEVICES SETTINGS [STEP]``.

Process 0 writes only the model. Given a step, the process dies there without warning. JAX is told the
processes' numbers in reverse, as a TPU may have them.
"""

import json
import os
import signal
import sys
from dataclasses import replace

import jax

from riskrace import cli
from riskrace.optimise import ascent as ascent
from riskrace.streaming import hosts
from riskrace.tasks import fit, stream

if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    advance, connect = ascent.advance, hosts._connect
    hosts._connect = lambda cluster: connect(replace(cluster, process=1 - cluster.process))

    def advance_or_die(*arguments):
        if sys.argv[3:] and arguments[-1].start >= int(sys.argv[3]):
            os.kill(os.getpid(), signal.SIGKILL)
        return advance(*arguments)

    ascent.advance = advance_or_die
    stream._write_file_predictions = fit.write_report = lambda *_: None
    sys.exit(cli.main([f"{key}={value}" for key, value in json.loads(sys.argv[2]).items()]))
