"""The dashboard and the public API: a process of its own, between browsers and the controller.

A run starts it through `launch`; `server` is its entry point. It alone asks the controller and the lab, at a
pace of its own. So no browser can hold the controller up, and a page outlives the controller's restart.
"""
