"""The synthetic walk, in the file formats that the makers' programs export."""

import struct

import numpy as np

from tests.support import walk

FORCE, IMU, MARKERS = (walk(sensors, seconds=16)[1] for sensors in ("force", "imu", "markers"))
LABELS = ["LTOE", "LHEE", "RTOE", "RHEE"]
TIMES = FORCE.times_s
FRAMES = np.arange(len(TIMES)) + 1
ZERO = np.zeros(len(TIMES))


def rows(*columns, separator="\t"):
    table = np.column_stack(columns)
    return "".join(separator.join(f"{value:.10g}" for value in row) + "\n" for row in table)


def imu(side):
    """One foot's acceleration and angular rate."""
    names = [name.partition(" ")[0] for name in IMU.channels]
    return [IMU.values[:, [names.index(f"{side}_{r}_{a}") for a in "xyz"]] for r in ("acc", "gyr")]


def vicon_section(title, rate_hz, groups, parts, units, body):
    above = ",,".join(["", *(group + "," * (len(parts) - 2) for group in groups)])
    names, units = (",".join(row * len(groups)) for row in (parts, units))
    return f"{title}\n{rate_hz}\n{above}\nFrame,Sub Frame,{names}\n,,{units}\n{body}\n"


def vicon_devices(groups=("Left - Force", "Right - Force")):
    """Two force plates at twice the cameras' rate, negative under load, starting at frame 501."""
    frames, subs = np.repeat(FRAMES + 500, 2), np.tile([0, 1], len(FRAMES))
    left, right = (np.interp(np.arange(len(frames)) / 200, TIMES, own) for own in FORCE.values.T)
    body = rows(frames, subs, subs, subs, -left, subs, subs, -right, separator=",")
    return vicon_section("Devices", 200, groups, ["Fx", "Fy", "Fz"], ["N"] * 3, body)


def vicon_markers():
    body = rows(FRAMES + 500, ZERO, MARKERS.values, separator=",")
    groups = [f"Anna:{label}" for label in LABELS]
    return vicon_section("Trajectories", 100, groups, [*"XYZ"], ["mm"] * 3, body)


def opensim(left="l_ground_force", right="ground_force", title="GRF"):
    names = "\t".join(f"{plate}_v{axis}" for plate in (left, right) for axis in "xyz")
    body = rows(TIMES + 3, ZERO, FORCE.values[:, 0], ZERO, ZERO, FORCE.values[:, 1], ZERO)
    return f"{title}\nversion=1\nnColumns=7\nendheader\ntime\t{names}\n{body}"


def cortex():
    names = " ".join(
        f"{part}{n}" for n in (1, 2, 3) for part in ["FX", "FY", "FZ", "X", "Y", "Z", "MZ"]
    )
    plates = [
        [ZERO, ZERO, own, *[ZERO] * 4] for own in (FORCE.values[:, 0], ZERO, FORCE.values[:, 1])
    ]
    head = f"[Force Data]\nNumberOfForcePlates=3\nSampleRate=100.000\nNumberOfSamples={len(TIMES)}"
    return f"{head}\n#Sample {names}\n{rows(FRAMES, *(c for plate in plates for c in plate))}"


def trc():
    labels, axes = "\t\t\t".join(LABELS), "\t".join(f"{a}{n}" for n in (1, 2, 3, 4) for a in "XYZ")
    return (
        "PathFileType\t4\t(X/Y/Z)\twalk.trc\nDataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\n"
        f"100\t\t100\t\t{len(TIMES)}\t\t4\t\tm\nFrame#\tTime\t{labels}\n\t\t{axes}\n\n"
        + rows(FRAMES, TIMES, MARKERS.values / 1000)
    )


def qualisys(named=False, timed=False):
    head = (
        f"NO_OF_FRAMES\t{len(TIMES)}\nNO_OF_CAMERAS\t8\nNO_OF_MARKERS\t4\nFREQUENCY\t100\n"
        "NO_OF_ANALOG\t0\nANALOG_FREQUENCY\t0\nDESCRIPTION\t--\n"
        "TIME_STAMP\t2020-01-01, 10:00:00.000\t1234.5\nDATA_INCLUDED\t3D\nMARKER_NAMES\t"
    ) + "\t".join(LABELS)
    names = ["Frame", "Time"] * timed + [f"{label} {axis}" for label in LABELS for axis in "XYZ"]
    return (
        f"{head}\n"
        + ("\t".join(names) + "\n") * named
        + rows(*[FRAMES, TIMES] * timed, MARKERS.values)
    )


def loadsol(first="\tP1V477-L\t\tP1V450-R"):
    names = "Time[secs]\tForce[N]\tTime[secs]\tForce[N]"
    return f"{first}\n{names}\n{rows(TIMES, FORCE.values[:, 0], TIMES, FORCE.values[:, 1])}"


def pedar():
    numbers = "\t".join([*map(str, range(1, 100))] * 2)
    cells = np.repeat(FORCE.values / 99, 99, axis=1)
    return f"pressure values in  kPa\n\ntime[secs]\t{numbers}\n{rows(TIMES, cells)}"


def fscan(side="L"):
    """An F-Scan export with four cells of 250 mm2, so that 1 kPa on all of them is 1 N."""
    head = (
        f"DATA_TYPE MOVIE\nFILENAME C:\\walk{side}.fsx\nROWS 2\nCOLS 3\nSENSEL_AREA 250 mm2\n"
        "SECONDS_PER_FRAME 0.01\nUNITS KPa\nASCII_DATA @@\n"
    )
    force = FORCE.values[:, "LR".index(side)]
    return (
        head
        + "".join(f"\nFrame {n}\nB,{f},{f}\n{f},{f},B\n" for n, f in enumerate(force, 1))
        + "@@\n"
    )


def xsensor_frames():
    def sensor(side, force):
        grid = f"SENSELS,,\n0,{force / 2},0\n,,\n0,0,{force / 2}\n"
        return f"SENSOR,HX210-{side}F S1,\nRows,2,\nEst. Load (N),{force},\n{grid}"

    return "File:,walk.XSN,\nUnits:,mmHg,\n" + "".join(
        f"FRAME,{n},\nDate, 2022 Aug 16,\nTime, 08:21:{t:06.3f},\n{sensor('L', left)}"
        f"{sensor('R', right)}GROUP,1,\nName,Left Heel,\nSENSELS,,\n900,900,900\n"
        for n, t, (left, right) in zip(FRAMES, TIMES, FORCE.values, strict=True)
    )


def xsensor_rows():
    own = "Insole,Est. Load (N),S_1_1"
    return f"Frame,Time,{own},{own}\n" + "".join(
        f"{n},08:21:{t:06.3f},Right,{right},0,Left,{left},0\n"
        for n, t, (left, right) in zip(FRAMES, TIMES, FORCE.values, strict=True)
    )


def xsens(dot):
    acc, gyr = imu("left")
    names = [
        "PacketCounter",
        "SampleTimeFine",
        "Acc_X",
        "Acc_Y",
        "Acc_Z",
        "Gyr_X",
        "Gyr_Y",
        "Gyr_Z",
    ]
    if dot:  # The DOT's 32-bit clock wraps during the walk.
        body = rows(FRAMES, (FRAMES * 10_000 + 2**32 - 5e6) % 2**32, acc, gyr, separator=", ")
        return f"sep=,\nDeviceTag:,DOT,\nOutputRate:,100Hz,\n\n{','.join(names)}\n{body}"
    body = rows(FRAMES, FRAMES * 100 + 77, acc, np.radians(gyr))
    return "// General information:\n//  MT Manager: 2019\n" + "\t".join(names) + f"\n{body}"


def shimmer():
    acc, gyr = imu("left")
    parts = [f"{kind}_{axis}" for kind in ("Accel_LN", "Accel_WR", "Gyro") for axis in "XYZ"]
    names = "\t".join(f"Shimmer_8665_{part}_CAL" for part in ["TimestampSync_Unix", *parts])
    units = "\t".join(["ms", *["m/(s^2)"] * 6, *["deg/s"] * 3])
    table = np.column_stack([acc.clip(-20, 20), acc, gyr])
    body = "".join(
        f"{1.6e12 + t * 1000:.1f}\t{rows(row[None])}" for t, row in zip(TIMES, table, strict=True)
    )
    return f'"sep=\t"\n{names}\t\n{units}\t\n{body}'


def timed(header, start, ticks_a_second, values, times_s=TIMES):
    """A table whose first column is a clock of whole ticks."""
    ticks = [start + round(t * ticks_a_second) for t in times_s]
    return f"{header}\n" + "".join(
        f"{tick},{rows(row[None], separator=',')}" for tick, row in zip(ticks, values, strict=True)
    )


def xdf(*streams):
    """The bytes of an XDF file. Each stream is a tuple of name, channel labels, times and rows."""

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    data = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, labels, times_s, values) in enumerate(streams, 1):
        channels = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
        info = (
            f"<info><name>{name}</name><type>Misc</type><channel_count>{values.shape[1]}"
            "</channel_count><nominal_srate>100</nominal_srate><channel_format>double64"
            f"</channel_format><desc><channels>{channels}</channels></desc></info>"
        )
        samples = (
            struct.pack("<Bd", 8, t) + row.tobytes() for t, row in zip(times_s, values, strict=True)
        )
        data += chunk(2, struct.pack("<I", number) + info.encode())
        data += chunk(3, struct.pack("<IBI", number, 4, len(values)) + b"".join(samples))
    return data
