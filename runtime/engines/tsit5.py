"""The Runge-Kutta pair of order 5(4) of Tsitouras (2011), Computers & Mathematics with Applications 62:770-775."""

#: When in the step slopes 2 to 7 are taken.
NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
#: The weights of the earlier slopes in each. The last row gives the step's result.
STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
#: The difference between the results of orders 5 and 4.
ERROR = (
    *(-0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629),
    *(0.5823571654525552, -0.45808210592918697, 0.015151515151515152),
)
#: Within a step, the weights of the slopes in the second, third and fourth powers of the part of it gone.
DENSE = (
    (
        -2.763706197274826,
        0.1317,
        3.9302962368947516,
        -12.411077166933676,
        37.50931341651104,
        -27.896526289197286,
        1.5,
    ),
    (
        2.9132554618219126,
        -0.2234,
        -5.941033872131505,
        30.33818863028232,
        -88.1789048947664,
        65.09189467479366,
        -4.0,
    ),
    (
        -1.0530884977290216,
        0.1017,
        2.490627285651253,
        -16.548102889244902,
        47.37952196281928,
        -34.87065786149661,
        2.5,
    ),
)

#: Small cells are held to a relative error, unless they grow this many times over in one step, or the step has been
#: cut to this part of `step` at some jump, or they are below this.
FILLING, SHORT, NOTHING = 1e4, 1e-4, 1e-200
#: Where no cell starts with this many people, `atol` is scaled down in proportion.
CROWD = 1e4

#: A `peak` is looked for at this many points in each step, and at least this many in the run. A step spans about a
#: third of the time in which the state changes e-fold, so a smooth peak is missed by about (1 / 3 / 64)^2 / 8 = 3e-6.
PEAK_POINTS, PEAK_POINTS_IN_RUN = 64, 1000
