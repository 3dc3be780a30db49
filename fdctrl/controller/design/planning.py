"""TEMPORARY"""
import numpy as np
from scipy.optimize import lsq_linear

def planned_amplitudes(model, goal):
    s = model.sampled(goal.period); N=goal.steps; P=min(N,40); m=s.H.shape[1]
    piece=np.arange(N)*P//N; R=np.zeros((P,len(s.F),m)); h=s.H; x=s.start
    for k in range(N)[::-1]: R[piece[k]]+=h; h=s.F@h; x=s.F@x
    R=s.norm@np.hstack(R); x=s.norm@x
    for e in 10.**-np.arange(0,9,.5):
        a=lsq_linear(np.vstack([R,e*np.linalg.norm(R,2)*np.eye(P*m)]),np.r_[-x,np.zeros(P*m)],(np.tile(goal.lower,P),np.tile(goal.upper,P)),'bvls').x
        if np.linalg.norm(R@a+x)<.3*goal.allowed: return a.reshape(P,m)[piece]
