"""IP protocol numbers and their names (IANA's keywords)."""

_IANA = """
HOPOPT ICMP IGMP GGP IPv4 ST TCP CBT EGP IGP BBN-RCC-MON NVP-II PUP ARGUS EMCON XNET CHAOS UDP MUX
DCN-MEAS HMP PRM XNS-IDP TRUNK-1 TRUNK-2 LEAF-1 LEAF-2 RDP IRTP ISO-TP4 NETBLT MFE-NSP MERIT-INP
DCCP 3PC IDPR XTP DDP IDPR-CMTP TP++ IL IPv6 SDRP IPv6-Route IPv6-Frag IDRP RSVP GRE DSR BNA ESP AH
I-NLSP SWIPE NARP MOBILE TLSP SKIP IPv6-ICMP IPv6-NoNxt IPv6-Opts 61 CFTP 63 SAT-EXPAK KRYPTOLAN RVD
IPPC 68 SAT-MON VISA IPCV CPNX CPHB WSN PVP BR-SAT-MON SUN-ND WB-MON WB-EXPAK ISO-IP VMTP
SECURE-VMTP VINES IPTM NSFNET-IGP DGP TCF EIGRP OSPFIGP Sprite-RPC LARP MTP AX.25 IPIP MICP SCC-SP
ETHERIP ENCAP 99 GMTP IFMP PNNI PIM ARIS SCPS QNX A/N IPComp SNP Compaq-Peer IPX-in-IP VRRP PGM 114
L2TP DDX IATP STP SRP UTI SMP SM PTP ISIS FIRE CRTP CRUDP SSCOPMCE IPLT SPS PIPE SCTP FC
RSVP-E2E-IGNORE Mobility-Header UDPLite MPLS-in-IP manet HIP Shim6 WESP ROHC Ethernet AGGFRAG NSH
"""
# goflow2's JSON has one word for a whole range of numbers. Such words get codes past the range.
UNKNOWN = 258
NAMES = dict(enumerate(_IANA.split())) | {256: "unassigned", 257: "experimental", 258: "unknown"}
NUMBERS = {name.lower(): number for number, name in NAMES.items()} | {
    "ip": 0,
    "ipencap": 4,
    "ipv6-crypt": 50,
    "ipv6-auth": 51,
    "icmpv6": 58,
    "icmp6": 58,
    "ospf": 89,
    "reserved": 255,
    "isis over ipv4": 124,
    "mobility header": 135,
    # nfdump's.
    "rte6": 43,
    "frag6": 44,
    "mobil": 55,
    "nohe6": 59,
    "opts6": 60,
    "ethip": 97,
    "mpls": 137,
}
