"""`qoscast reproduce`. `trials` takes the measurements; `papers` holds the settings, figures and claims."""
