"""Homogenising a network of stations, each against its neighbours."""
