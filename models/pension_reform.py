"""Six overlapping generations, for a pension reform.

`jd.transition(model, periods=20, values={"zeta": 0.2})` cuts the replacement rate from 30% without
warning. Heer and Maussner (2009), "Dynamic general equilibrium modeling", Example 9.2.1.
"""

from jaxdsge.models import cohorts

model = cohorts.build(working=4, retired=2, beta=0.9, delta=0.4)
