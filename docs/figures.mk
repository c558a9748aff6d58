# `make figures`: the paper's figures and ours, each with the CSV behind it.
#
# To copy a rule, take the Makefile's first three settings too: with pipefail and
# .DELETE_ON_ERROR, a stage that fails leaves no target behind.

# Multiplies the statistics of Figures 2, 3, 7, 8 and 10: a whole number up to 30.
STATS ?= 1
# png, svg or pdf.
FIGURE ?= png

F := build/figures
NAMES := 1-correlation 2-lex 3-random-lex 4-crossover 5-exponents 6a-zeta 6b-blocks
NAMES += 7a-phi4-d1 7b-phi4-d2 8a-critical 8b-binder 9a-box 9b-mesh 9c-boundaries 10-spins 11-gauge
NAMES += 12a-cost-free 12b-cost-interacting
RULES := docs/figures.mk $(VENV)/tools $(shell find lhmc_cli -name '*.py')

figures: $(NAMES:%=$(F)/%.$(FIGURE))
paper-figures: $(patsubst %,$(F)/%.$(FIGURE),$(wordlist 1,3,$(NAMES)))

$(F):
	mkdir -p $@

# Changes only when STATS does, so that only the simulations are redone.
$(F)/stats: FORCE | $(F)
	@[ "$$(cat $@ 2>/dev/null)" = "$(STATS)" ] || echo "$(STATS)" > $@
.PHONY: FORCE

# 1. C(t) and its cumulative sum for mag2 under even-odd, which does not depend on L.
RUN1 := -s even-odd -d 2 -L 8 -m 0.2 -z 0.95 -o mag2
SAMPLES := 10000 100000 1000000

$(F)/1-exact.csv: $(RULES) | $(F)
	lhmc-exact $(RUN1) --lags 150 --out $@
$(F)/1-n%.csv: $(RULES) | $(F)
	lhmc-simulate $(RUN1) -n $* --seed $* -f npz | lhmc-acf --method binning --lags 150 > $@
$(F)/1-correlation.$(FIGURE): $(SAMPLES:%=$(F)/1-n%.csv) $(F)/1-exact.csv
	lhmc-plot $^ --y C,cumulative $(SAMPLES:%=--label 'n = %') --label exact --out $@

# 2. A against 1/L under lex. One L at a time, so that the series fit in memory.
RUN2 := -s lex -m 0.125,0.25 -z c -o mag2

$(F)/2-measured.csv: $(F)/stats $(RULES)
	for L in 16 24 32 48 64; do \
	  lhmc-simulate $(RUN2) -L $$L -n $$((4000000 * $(STATS))) --seed 2 -f npz | lhmc-acf; \
	done | awk 'NR == 1 || !/^scheme/' > $@
$(F)/2-fit.csv: $(F)/2-measured.csv
	lhmc-fit $< --model 1/L --out $@
$(F)/2-exact.csv: $(RULES) | $(F)
	lhmc-exact $(RUN2) -L 15:64,72:256:8,512,1024,inf --out $@
$(F)/2-lex.$(FIGURE): $(F)/2-measured.csv $(F)/2-exact.csv $(F)/2-fit.csv
	lhmc-plot $^ --x 1/L --xlim 0: --out $@

# 3. A against 1/L^2 under random-lex, fitted on the six largest L.
RUN3 := -s random-lex -m 0.25 -z c -o mag2

$(F)/3-measured.csv: $(F)/stats $(RULES)
	for L in 32 36 40 48 56 64 80 96 128; do \
	  lhmc-simulate $(RUN3) -L $$L -n $$((4000000 * $(STATS))) --chains 2 --seed 3 -f npz | lhmc-acf; \
	done | awk 'NR == 1 || !/^scheme/' > $@
$(F)/3-fit.csv: $(F)/3-measured.csv
	lhmc-fit $< --model 1/L2 --range 48: --out $@
$(F)/3-exact.csv: $(RULES) | $(F)
	lhmc-exact $(RUN3) -L 31:64,72:256:8,inf --out $@
$(F)/3-random-lex.$(FIGURE): $(F)/3-measured.csv $(F)/3-exact.csv $(F)/3-fit.csv
	lhmc-plot $^ --x 1/L2 --xlim 0: --out $@

# 4. Figure 2 out to large L: the local exponent goes from 1 to 2 near L = 1/m^2.
$(F)/4-exact.csv: $(RULES) | $(F)
	lhmc-exact -s lex -m 0.0625,0.125,0.25 -z c -L 8:8192:x2,12:6144:x2 --out $@
$(F)/4-exponents.csv: $(F)/4-exact.csv
	lhmc-fit $< --exponents --out $@
$(F)/4-crossover.$(FIGURE): $(F)/4-exact.csv $(F)/4-exponents.csv
	lhmc-plot $^ --y A,exponent --logx --logy --out $@

# 5. The best tau_int = A + 1/2 against 1/m. The best A of lex is 0, which a log axis cannot show.
$(F)/5-exact.csv: $(RULES) | $(F)
	lhmc-exact -s lex,even-odd,random -d 2 -L inf -m 1:0.0009:x0.5 -z best -o mag2 --out $@
$(F)/5-exponents.$(FIGURE): $(F)/5-exact.csv
	lhmc-plot $< --x 1/m --y tau_int --logx --logy --out $@ \
	  --title 'mag2 at the best ζ, d=2, L=inf: z = 0 (lex), 1 (even-odd), 2 (random)'

# 6. A against zeta for each scheme, and local-lex against its block side.
$(F)/6a-exact.csv: $(RULES) | $(F)
	lhmc-exact -s lex,even-odd,random-lex,random,local-lex:4 -L 64 -m 0.25 \
	  -z 0.5:1.8:0.02,1.805:1.995:0.005 --out $@
$(F)/6a-zeta.$(FIGURE): $(F)/6a-exact.csv
	lhmc-plot $< --x zeta --logy --out $@
$(F)/6b-exact.csv: $(RULES) | $(F)
	lhmc-exact -s $$(printf 'local-lex:%s,' 2 4 8 16 32 64 128)local-lex:256 -d 1,2 -L inf -m 0.25 -z c --out $@
$(F)/6b-blocks.$(FIGURE): $(F)/6b-exact.csv
	lhmc-plot $< --x B --logx --logy --out $@ --title 'local-lex:B, mag2, L=inf, m=0.25, ζ=c'

# 7, 8. The interacting field: docs/explanations/interactions.md. `make verify` reads the same tables.
verify-phi4: $(F)/study-scaling.csv $(F)/study-critical.csv $(F)/study-collapse.csv
.SECONDARY:

$(F)/study-%.csv: docs/study.py $(F)/stats $(RULES)
	python $< $* $(STATS) > $@
$(F)/7-measured-d%.csv: $(F)/study-scaling.csv
	awk -F, 'NR == 1 || $$2 == $*' $< > $@
$(F)/7-free-d%.csv: $(RULES) | $(F)
	lhmc-exact -s lex,even-odd,random -d $* -z best -m 1:$(if $(filter 1,$*),0.02,0.12):x0.8 | \
	  awk -F, -v OFS=, 'NR == 1 { print "scheme,xi,tau_int"; next } { print $$1, 1 / $$4, $$9 }' > $@
$(F)/7a-phi4-d1.$(FIGURE): $(F)/7-measured-d1.csv $(F)/7-free-d1.csv
$(F)/7b-phi4-d2.$(FIGURE): $(F)/7-measured-d2.csv $(F)/7-free-d2.csv
$(F)/7a-phi4-d1.$(FIGURE) $(F)/7b-phi4-d2.$(FIGURE):
	lhmc-plot $^ --x xi --y tau_int --by scheme,g --logx --logy --label φ⁴ --label free --out $@ \
	  --title 'mag2 along lines of constant physics, d=$(if $(findstring d1.,$@),1,2)'
$(F)/8a-critical.$(FIGURE): $(F)/study-critical.csv
	lhmc-plot $< --x L --y tau_int --by scheme --logx --logy --out $@ --title 'mag2, d=2, λ=0.5, m²=−0.721'
COLLAPSE := --where observable=U --model scaling --x m2 --fix power=0
$(F)/study-binder.csv: $(F)/stats $(RULES)
	lhmc-simulate -d 2 -L 48,64,96 --m2 -0.733:-0.709:0.004 --lambda 0.5 -s even-odd -z 3x1.8 --clusters \
	  -o mag2,mag4 -n $$((12000 * $(STATS))) --seed 8 -f npz | lhmc-acf --derive 'U=1-mag4/(3*mag2**2)' > $@
$(F)/study-collapse.csv: $(F)/study-binder.csv
	lhmc-fit $< $(COLLAPSE) --out $@
$(F)/8b-binder.$(FIGURE): $(F)/study-binder.csv
	lhmc-fit $< $(COLLAPSE) --residuals | lhmc-plot --out $@ --title 'The Binder cumulant, d=2, λ=0.5'

# 9. Without periodic boundaries: docs/tutorials/graphs.md.
RUN9 := -m 0.1 -s lex,colour -o mag2
ZETAS9 := 1.7:1.9:0.02,1.91:1.99:0.005

$(F)/mesh.npz: $(RULES) | $(F)
	python -c 'import tests.helpers.brute as t, scipy.sparse as s; s.save_npz("$@", t.mesh(4096))'
$(F)/9a-box.csv: $(RULES) | $(F)
	lhmc-exact --boundary open -d 2 -L 64 $(RUN9) -z $(ZETAS9),exp,best --out $@
$(F)/9b-mesh.csv: $(F)/mesh.npz
	lhmc-exact --graph $< $(RUN9) -z $(ZETAS9),exp,best --out $@
$(F)/9a-box.$(FIGURE): TITLE := An open 64² box
$(F)/9b-mesh.$(FIGURE): TITLE := A random mesh of 4096 nodes
$(F)/9a-box.$(FIGURE) $(F)/9b-mesh.$(FIGURE): %.$(FIGURE): %.csv
	lhmc-plot $< <(awk '!/,fixed,|,best,/' $<) <(awk '!/,fixed,|,exp,/' $<) --x zeta --by scheme --logy \
	  --xlim 1.7:2 --ylim 1.8:40 --label 'any ζ' --label exp --label best --title '$(TITLE), mag2, m=0.1' --out $@
$(F)/9c-wide.csv: SIDES := 10 20 40 80 160 320
$(F)/9c-narrow.csv: SIDES := 10 14 20 28 40 56
$(F)/9c-wide.csv $(F)/9c-narrow.csv: $(RULES) | $(F)
	paste -d, <(printf '%s\n' L $(SIDES)) <(printf '%s\n' m 0.8 0.566 0.4 0.283 0.2 0.141) | \
	  lhmc-exact --boundary periodic,open,fixed -d 2 -z c --out $@
$(F)/9c-boundaries.$(FIGURE): $(F)/9c-wide.csv $(F)/9c-narrow.csv
	lhmc-plot $^ --x 1/m --y tau_int --by geometry --logx --logy --out $@ \
	  --label 'L = 6.4/m²' --label 'L = 8/m'

# 10. O(N) spins: docs/explanations/interactions.md.
verify-spins: $(F)/study-spins.csv $(F)/study-steps.csv
$(F)/10-spins.$(FIGURE): $(F)/study-spins.csv $(F)/7-free-d2.csv
	lhmc-plot $< <(grep -v ^random $(F)/7-free-d2.csv) --x xi --y tau_int --by scheme,spins --logx --logy \
	  --label 'O(N)' --label free --title 'mag2 at the best mixture, in sweeps, d=2' --out $@

# 11. The order of the links: docs/explanations/interactions.md.
verify-gauge: $(F)/study-links.csv $(F)/study-gauge.csv
$(F)/11-gauge.$(FIGURE): $(F)/study-gauge.csv $(F)/study-links.csv
	lhmc-plot <(grep -E '^gauge|^su2,3,.*,flow,' $< | cut -d, -f5,6,11,12) $(F)/study-links.csv \
	  --x radius --y tau_int --by scheme --logx --logy --label 'SU(2)' --label free --out $@ \
	  --title 'The flowed energy in d=3, in sweeps'

# 12. The cost of a sample at L = 8 xi: docs/explanations/algorithms.md.
verify-algorithms: $(F)/study-cost.csv $(F)/study-fixed-ratio.csv
$(F)/study-cost.csv: docs/cost_study.py $(F)/stats $(RULES)
	python $< $(STATS) > $@
COST_AXES := --x xi --y ns_per_site --by scheme --logx --logy
# The rows of the theory $(1), for the observable at which each scheme was tuned.
cost_rows = <(awk -F, 'NR == 1 || $$1 == "$(1)" && $$4 ~ /mag2|wilson/' $< | cut -d, -f2,3,13,14)
O3 := O(3)
SU2 := SU(2)
$(F)/12a-cost-free.$(FIGURE): $(F)/study-cost.csv
	lhmc-plot $(call cost_rows,free) $(COST_AXES) --out $@ \
	  --title 'An independent mag2 in the free field, d=2, L=8ξ'
$(F)/12b-cost-interacting.$(FIGURE): $(F)/study-cost.csv
	lhmc-plot $(call cost_rows,phi4) $(call cost_rows,$(O3)) $(call cost_rows,$(SU2)) $(COST_AXES) --out $@ \
	  --label φ⁴ --label '$(O3)' --label '$(SU2)' --title 'An independent sample with an interaction, L=8ξ'
