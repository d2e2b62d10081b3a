"""Starts headless Chromium, and reads and operates the view's page as a user would."""

import os
import re

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.needs import eventually, tool

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-smooth-scrolling",  # a key that comes during another's animation may be lost
    "--window-size=1280,900",
]


class Page:
    def __init__(self, driver):
        self.driver = driver

    def open(self, url):
        self.driver.get("about:blank")
        self.driver.get(url)
        eventually(lambda: self.texts(".node"), within=30)

    def each(self, selector, expression):
        """Read the elements at once, after the next drawing, since the map is always redrawn."""
        found = f"[...document.querySelectorAll(arguments[0])].map((e) => {expression})"
        script = f"requestAnimationFrame(() => arguments[1]({found}))"
        return self.driver.execute_async_script(script, selector)

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    def branches(self):
        """Return the arrows that carry data."""
        return set(self.each(".copy:not(.idle)", "e.dataset.from + '>' + e.dataset.to"))

    def click(self, selector):
        self.driver.find_element(By.CSS_SELECTOR, selector).click()

    def centre_of(self, name):
        boxes = dict(self.each(".node", "[e.dataset.name, e.getBoundingClientRect().toJSON()]"))
        x, y, width, height = (boxes[name][key] for key in ("x", "y", "width", "height"))
        return x + width / 2, y + height / 2

    def click_node(self, name):
        mouse = webdriver.ActionChains(self.driver, duration=0).w3c_actions
        mouse.pointer_action.move_to_location(*map(int, self.centre_of(name))).click()
        mouse.perform()

    def press(self, *keys, holding=None):
        actions = webdriver.ActionChains(self.driver, duration=0)
        if holding:
            actions.key_down(holding).send_keys(*keys).key_up(holding).perform()
        else:
            actions.send_keys(*keys).perform()

    def touch(self, *moments):
        """Touch the points of each moment in turn, and then lift the fingers."""
        kinds = ["touchStart"] + ["touchMove"] * (len(moments) - 1) + ["touchEnd"]
        for kind, points in zip(kinds, [*moments, []], strict=True):
            fingers = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(points)]
            event = {"type": kind, "touchPoints": fingers}
            self.driver.execute_cdp_cmd("Input.dispatchTouchEvent", event)

    def resize(self, width, height, is_phone=False):
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": is_phone}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.driver.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": is_phone})

    def box(self, selector):
        [box] = self.each(selector, "e.getBoundingClientRect().toJSON()")
        return box

    def shows(self, name):
        (x, y), box = self.centre_of(name), self.box("#map")
        return box["left"] < x < box["right"] and box["top"] < y < box["bottom"]

    def rates(self):
        """Return each arrow's group, two ends, labels, and packets a second."""
        arrow = re.compile(r"\(.*, (.*)\) (.*) → (.*): (.*), ([\d.]+) packets/s")
        found = (arrow.fullmatch(each).groups() for each in self.texts(".copy title"))
        return {each[:4]: float(each[4]) for each in found}

    @property
    def focus(self):
        """Return the name of the focused node, or the id or value of the focused element."""
        [name] = self.each(":focus", "e.dataset.name || e.id || e.value") or [None]
        return name

    @property
    def status(self):
        return self.texts("#status")[0]

    def slide_to(self, seconds):
        self.each("#slider", f"(e.value = {seconds}, e.dispatchEvent(new Event('input')))")

    @property
    def clock(self):
        return float(self.texts("#clock")[0].split()[0])

    def errors(self):
        return [each["message"] for each in self.driver.get_log("browser")]


def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    for flag in FLAGS + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver")))


@pytest.fixture(scope="module")
def browser():
    with chromium() as driver:
        yield driver


@pytest.fixture
def page(browser):
    page = Page(browser)
    page.errors()  # of the test before
    page.resize(1280, 760)
    return page
