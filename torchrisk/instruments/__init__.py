"""Immutable contracts, and portfolios of them."""

from torchrisk.instruments.american import AmericanCall, AmericanPut, BermudanCall, BermudanPut
from torchrisk.instruments.asian import AsianCall, AsianPut
from torchrisk.instruments.autocallable import Autocallable
from torchrisk.instruments.barrier import (
    DownInCall,
    DownInPut,
    DownOutCall,
    DownOutPut,
    UpInCall,
    UpInPut,
    UpOutCall,
    UpOutPut,
)
from torchrisk.instruments.base import Instrument
from torchrisk.instruments.baskets import BasketCall, BasketPut, BermudanBasketCall, BermudanBasketPut
from torchrisk.instruments.bond import Bill, Bond
from torchrisk.instruments.cap import Cap, Floor
from torchrisk.instruments.contract import Contract
from torchrisk.instruments.digital import DigitalCall, DigitalPut
from torchrisk.instruments.european import Call, Put
from torchrisk.instruments.events import Event, Step
from torchrisk.instruments.exchange import Exchange
from torchrisk.instruments.forward import Forward, Future, FxForward
from torchrisk.instruments.himalayan import Himalayan
from torchrisk.instruments.linear import Cash, Share
from torchrisk.instruments.max_call import BermudanMaxCall
from torchrisk.instruments.portfolio import Portfolio, Position
from torchrisk.instruments.swap import Swap
from torchrisk.instruments.swaption import (
    BermudanPayerSwaption,
    BermudanReceiverSwaption,
    PayerSwaption,
    ReceiverSwaption,
)
from torchrisk.instruments.views import Market, Path

TYPES: dict[str, type[Instrument]] = {
    "share": Share,
    "cash": Cash,
    "call": Call,
    "put": Put,
    "digital_call": DigitalCall,
    "digital_put": DigitalPut,
    "exchange": Exchange,
    "asian_call": AsianCall,
    "asian_put": AsianPut,
    "himalayan": Himalayan,
    "down_in_call": DownInCall,
    "down_in_put": DownInPut,
    "down_out_call": DownOutCall,
    "down_out_put": DownOutPut,
    "up_in_call": UpInCall,
    "up_in_put": UpInPut,
    "up_out_call": UpOutCall,
    "up_out_put": UpOutPut,
    "american_call": AmericanCall,
    "american_put": AmericanPut,
    "bermudan_call": BermudanCall,
    "bermudan_put": BermudanPut,
    "basket_call": BasketCall,
    "basket_put": BasketPut,
    "autocallable": Autocallable,
    "bermudan_basket_call": BermudanBasketCall,
    "bermudan_basket_put": BermudanBasketPut,
    "bermudan_max_call": BermudanMaxCall,
    "forward": Forward,
    "future": Future,
    "fx_forward": FxForward,
    "bond": Bond,
    "bill": Bill,
    "swap": Swap,
    "cap": Cap,
    "floor": Floor,
    "payer_swaption": PayerSwaption,
    "receiver_swaption": ReceiverSwaption,
    "bermudan_payer_swaption": BermudanPayerSwaption,
    "bermudan_receiver_swaption": BermudanReceiverSwaption,
}
"""The class behind each `type` of a positions table."""

__all__ = [
    "AmericanCall",
    "AmericanPut",
    "AsianCall",
    "AsianPut",
    "Autocallable",
    "BasketCall",
    "BasketPut",
    "BermudanBasketCall",
    "BermudanBasketPut",
    "BermudanCall",
    "BermudanMaxCall",
    "BermudanPayerSwaption",
    "BermudanPut",
    "BermudanReceiverSwaption",
    "Bill",
    "Bond",
    "Call",
    "Cap",
    "Cash",
    "Contract",
    "DigitalCall",
    "DigitalPut",
    "DownInCall",
    "DownInPut",
    "DownOutCall",
    "DownOutPut",
    "Event",
    "Exchange",
    "Floor",
    "Forward",
    "Future",
    "FxForward",
    "Himalayan",
    "Instrument",
    "Market",
    "Path",
    "PayerSwaption",
    "Portfolio",
    "Position",
    "Put",
    "ReceiverSwaption",
    "Share",
    "Step",
    "Swap",
    "UpInCall",
    "UpInPut",
    "UpOutCall",
    "UpOutPut",
]
