"""The full model of the default forecaster. For an origin t and a lead h,

    value[t + h] = baseline[t + h] + scale[t + h] * (mean[t, h] + spread[t, h] * error)

The term in brackets is the anomaly.

baseline, scale   Daily and weekly profiles, or the clear-sky envelope: `signals`, `cycle`, `clear_sky`, `holidays`
mean              A SARIMA model of the anomaly (`backbone`), refined by a ridge regression on lags for each lead, and
                  then by one on the weather (`predictor`, `regression`, `guidance`)
spread            The expected size of the mean's error, by a gamma regression (`predictor`)
error             Drawn from the standardised errors that followed the most similar past origins (`library`), with
                  feedback on the width of the bands (`tails`, `calibration`)

`training` fits it, `full_model` stores it, and `drawing` draws its fans.
"""
