"""The parts that the OBVIOD methods of Mann (2025) share: brackets, shots, the loss and its minimisation."""
