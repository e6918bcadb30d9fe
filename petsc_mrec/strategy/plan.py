from ..engines import regression, strong
from ..engines.task import Task
from ..linalg.random import Stream
from ..linalg.threads import limited_blas
from ..operators import DenseOperator
from ..operators.survey import survey
from ..recovery import Recovery
def find_recovery(A, structure, settings, dictionary=None, pattern=None, coordinates=None, start=None):
  with limited_blas():
    st=Stream(settings.seed); task=Task(A,survey(A,st),settings,st)
    if isinstance(A,DenseOperator):
        structure="pinv" if task.survey.singular else "inverse"
        fit=regression.recover(task,A,task.survey.singular)
    else:
        structure="laplacian"; fit=strong.recover(task,A,strong.THETA)
    return Recovery(fit.model,structure,fit.method,exact=fit.exact,operator=A,products=A.products)
