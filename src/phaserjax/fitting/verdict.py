def warnings(r,c): return []
