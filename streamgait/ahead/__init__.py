"""Where each foot is in its stride, and when it will land. Nothing here runs unless asked for."""
