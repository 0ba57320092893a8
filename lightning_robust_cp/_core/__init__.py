"""The parts behind `calibrate`, `RobustPredictor` and `evaluate`."""
