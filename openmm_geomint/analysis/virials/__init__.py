"""Shares a frame's lateral virial out among its atoms, for the pressure profile.

The lateral virial is -dU/d(eps) for a strain eps of both x and y, so it is W_xx + W_yy. Each atom
gets half of each of its pairs' virials, and an equal part of each of its bonded terms'.
"""
