"""The README's picture: a photograph under camera shake and noise, restored with sigma withheld."""

from torch_dtvp import metrics

from ..support import photographs
from ..support.common import new_figure, parser_for, save
from ..support.protocol import degrade


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    picture = next(iter(photographs.load(args.images, ["chelsea"]).values()))
    problem = degrade(photographs.centre(picture, 48 if args.quick else 300), "camera")
    images = {"blurred and noisy": problem.observed} | {f'"{m}"': problem.restore(method=m) for m in ("ml", "learned")}
    figure = new_figure(11, 3.95)
    for panel, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        panel.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0), interpolation="none")
        panel.set_title(f"{title}, {metrics.psnr(image, problem.truth):.1f} dB")
        panel.set_axis_off()
    save(figure, args.output / "before-after.png")


if __name__ == "__main__":
    main()
