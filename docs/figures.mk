# `make figures`: the paper's figures and three more, each with the CSV behind it.
#
# To copy a rule, take the Makefile's first three settings too: with pipefail and
# .DELETE_ON_ERROR, a stage that fails leaves no target behind.

# Multiplies the statistics of Figures 2 and 3: a whole number up to 30.
STATS ?= 1
# png, svg or pdf.
FIGURE ?= png

F := build/figures
NAMES := 1-correlation 2-lex 3-random-lex 4-crossover 5-exponents 6a-zeta 6b-blocks
RULES := docs/figures.mk $(VENV)/tools $(shell find lhmc_cli -name '*.py')

figures: $(NAMES:%=$(F)/%.$(FIGURE))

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
