"""The same datagrams to FastNetMon and to sketchwatch: python -m benchmarks.attacks.fastnetmon"""
