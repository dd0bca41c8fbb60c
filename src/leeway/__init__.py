"""Leeway"""
