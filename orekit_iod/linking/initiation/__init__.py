"""Track initiation from lone detections, by range bounds and persistence (Schumacher and Wilkins 2012)."""
