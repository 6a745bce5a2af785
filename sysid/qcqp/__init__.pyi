from .problem import QCQP as QCQP
