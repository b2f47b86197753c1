"""Asyncio: sources, sinks and the pipeline between them. Only this package touches a port."""
