"""Solving a tile whose switches and events must be searched for, each member at its own pace."""
