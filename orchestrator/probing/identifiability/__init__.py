"""Whether readings determine the loads: by the paper's certificate, and by numerical rank."""
