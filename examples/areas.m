function mpc = areas
% A made-up grid of six buses in three areas. The line from the cheapest generator is congested.
mpc.version = '2';
mpc.baseMVA = 100;
% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1.06	0.94;
	2	1	60	20	0	0	1	1	0	230	1	1.06	0.94;
	3	2	30	10	0	0	2	1	0	230	1	1.06	0.94;
	4	1	110	35	0	0	2	1	0	230	1	1.06	0.94;
	5	2	20	5	0	0	3	1	0	230	1	1.06	0.94;
	6	1	90	30	0	10	3	1	0	230	1	1.06	0.94;
];
% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
	1	0	0	120	-80	1	100	1	300	20;
	3	0	0	80	-50	1	100	1	150	10;
	5	0	0	80	-50	1	100	1	120	10;
];
% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	1	2	0.010	0.08	0.04	110	0	0	0	0	1	-30	30;
	2	3	0.020	0.15	0.05	100	0	0	0	0	1	-30	30;
	3	4	0.010	0.07	0.03	150	0	0	0	0	1	-30	30;
	4	5	0.020	0.14	0.05	100	0	0	0	0	1	-30	30;
	5	6	0.010	0.09	0.03	120	0	0	0	0	1	-30	30;
	6	1	0.025	0.18	0.06	90	0	0	0	0	1	-30	30;
];
% model startup shutdown n c2 c1 c0
mpc.gencost = [
	2	0	0	3	0.02	14	100;
	2	0	0	3	0.05	24	80;
	2	0	0	3	0.07	28	60;
];
