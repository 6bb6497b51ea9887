"""Narrow bands, so that work follows the contour and not the image.

A *fixed* band is a list of pixels with terms of their own, as a refiner predicts them. A *moving*
band is a few boxes that follow the contour of a long evolution.
"""
